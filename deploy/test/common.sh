# shellcheck shell=bash
# What the test scripts share. Each gets $root, the checkout, and $work, an empty directory outside it.
set -euo pipefail
# shellcheck disable=SC2034 # used by the scripts that source this
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
work=$(mktemp -d)
unset "${!KVD_@}" "${!DOOZER_@}"
exec 3>&2 # for a failure in a command whose output is captured

fail() {
	echo "FAIL: $*" >&3
	exit 1
}

# eventually WHAT COMMAND... repeats the command for up to 90 s.
eventually() {
	local what=$1 deadline=$((SECONDS + 90))
	shift
	until "$@" >"$work/attempt" 2>&1; do
		((SECONDS < deadline)) || fail "waited in vain for $what: $(<"$work/attempt")"
		sleep 0.3
	done
}

# expect TEXT COMMAND... fails unless the command prints just that.
expect() {
	local want=$1 got
	shift
	got=$("$@") || fail "$* ended with $?"
	[ "$got" = "$want" ] || fail "$* printed '$got', not '$want'"
}

# own_loopback prints a loopback address that depends on the process, so that no other server is met there.
own_loopback() {
	if [ "$(uname)" = Linux ]; then echo "127.94.$(($$ / 250 % 250)).$(($$ % 250 + 1))"; else echo 127.0.0.1; fi
}
