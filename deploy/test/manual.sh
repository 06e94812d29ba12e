#!/usr/bin/env bash
# Runs the practices of docs/operations.md and docs/recovery.md as they are written. Their
# addresses are fixed, so it gets a network namespace of its own, and is skipped without one.
if [ "${1-}" != --isolated ]; then
	if ! unshare --net ip link set lo up 2>/dev/null; then
		echo "skipped: cannot make a network namespace"
		exit 0
	fi
	go build -C "$(dirname "$0")/../.." -o /dev/null ./cmd/kvd || exit # while modules can still be fetched
	exec unshare --net "$0" --isolated
fi
# shellcheck source=deploy/test/common.sh
source "$(dirname "$0")/common.sh"
trap 'rm -rf "$work"' EXIT
ip link set lo up
go build -C "$root" -o "$work/bin/kvd" ./cmd/kvd

practise() { # PAGE
	mkdir "$work/$1"
	cd "$work/$1"
	{
		# shellcheck disable=SC2016 # for the shell below
		echo 'trap "kill \$(jobs -p) 2>/dev/null || true; wait" EXIT'
		awk '/^## Upgrades/ {exit} /^```/ {inside = /^```sh/; next} inside' "$root/docs/$1.md"
	} >practice.sh
	PATH=$work/bin:$PATH timeout 120 bash -e practice.sh >said 2>&1 || fail "the practice of $1 ended with $?: $(tail -n 30 said ./*.log)"
	[ -z "${VERBOSE-}" ] || cat said
}

practise operations
practise recovery
grep -q ^hello said || fail "the value did not outlive the lost quorum: $(<said)"
echo "ok: the guides to operations and recovery"
