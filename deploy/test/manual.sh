#!/usr/bin/env bash
# Runs the practice of docs/operations.md as it is written. Its addresses are
# fixed, so it gets a network namespace of its own, and is skipped without one.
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
cd "$work"

{
	# shellcheck disable=SC2016 # for the shell below
	echo 'trap "kill \$(jobs -p) 2>/dev/null || true; wait" EXIT'
	awk '/^## Upgrades/ {exit} /^```/ {inside = /^```sh/; next} inside' "$root/docs/operations.md"
} >practice.sh
PATH=$work/bin:$PATH timeout 120 bash -e practice.sh >said 2>&1 || fail "the practice ended with $?: $(tail -n 30 said ./*.log)"
grep -q ^hello said || fail "the value did not outlive the lost quorum: $(<said)"
[ -z "${VERBOSE-}" ] || cat said
echo "ok: the operations guide"
