#!/usr/bin/env bash
# Runs the README's first screen outside the checkout: with the binary from a
# release archive, and with one installed from a clone of the last commit.
# shellcheck source=deploy/test/common.sh
source "$(dirname "$0")/common.sh"

server=
trap '[ -z "$server" ] || kill "$server" 2>/dev/null; rm -rf "$work"' EXIT
KVD_HOST=$(own_loopback)
export KVD_HOST KVD_ADDR=$KVD_HOST

is_ready() {
	kill -0 "$server" || fail "the server has exited: $(<log)"
	grep -q msg=ready log
}

# first_screen DIR uses the kvd in DIR.
first_screen() {
	local PATH=$1:$PATH
	cd "$(mktemp -d "$work/user.XXXXXX")"
	kvd serve >log 2>&1 &
	server=$!
	eventually "the server" is_ready
	kvd set /greeting hello >/dev/null
	expect hello kvd get /greeting
	kill "$server"
	wait "$server" || fail "the server stopped with $?: $(<log)"
	server=
	echo "ok: $(kvd version)"
}

platform=$(go env GOHOSTOS)/$(go env GOHOSTARCH)
archive=$(DIST=$work/dist "$root/deploy/release.sh" v0.0.0-test "$platform")
tar -C "$work" -xzf "$archive"
unpacked=$work/$(basename "$archive" .tar.gz)
[[ $("$unpacked/kvd" version) == "kvd v0.0.0-test "* ]] || fail "the archive's binary does not know its version"
first_screen "$unpacked"

git clone --quiet "file://$root" "$work/clone"
(cd "$work/clone" && GOBIN=$work/bin go install ./cmd/kvd)
rm -rf "$work/clone"
first_screen "$work/bin"
