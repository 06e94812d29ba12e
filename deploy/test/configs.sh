#!/usr/bin/env bash
# Checks the systemd unit and the alerts. It needs systemd-analyze and promtool.
# shellcheck source=deploy/test/common.sh
source "$(dirname "$0")/common.sh"
trap 'rm -rf "$work"' EXIT

# systemd-analyze wants the binary to exist, and only warns of a setting that it does not know.
sed 's|/usr/local/bin/kvd|/bin/true|' "$root/deploy/kvd.service" >"$work/kvd.service"
complaints=$(systemd-analyze verify "$work/kvd.service" 2>&1) || fail "$complaints"
[[ $complaints != *kvd.service* ]] || fail "$complaints"
echo "ok: the systemd unit"

promtool test rules "$root/deploy/test/alerts.yaml"
