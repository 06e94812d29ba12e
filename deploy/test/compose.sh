#!/usr/bin/env bash
# Brings the compose cluster up, cuts the leader's container off, and checks that
# writes go on and that all nodes agree afterwards. It is skipped without Docker.
if ! docker info >/dev/null 2>&1; then
	echo "skipped: no Docker engine runs here"
	exit 0
fi
# shellcheck source=deploy/test/common.sh
source "$(dirname "$0")/common.sh"

project=kvdtest$$x$RANDOM
KVD_PUBLISH=$(own_loopback)
export KVD_PUBLISH KVD_IMAGE=$project
tool=(docker compose)
"${tool[@]}" version >/dev/null 2>&1 || tool=(docker-compose)
compose() { "${tool[@]}" --project-name "$project" --file "$work/compose.yaml" "$@"; }

clean_up() {
	local code=$?
	set +e
	((code == 0)) || compose logs --no-color --tail 40
	compose down --volumes --timeout 5 >/dev/null 2>&1
	docker image rm "$KVD_IMAGE" >/dev/null 2>&1
	rm -rf "$work"
}
trap clean_up EXIT

cp "$root/deploy/compose.yaml" "$work"
"$root/deploy/secrets.sh" "$work/secrets" >/dev/null
"$root/deploy/image.sh" "$KVD_IMAGE" >/dev/null

declare -A container
is_healthy() { [ "$(docker inspect --format '{{.State.Health.Status}}' "${container[$1]}")" = healthy ]; }

start() {
	compose up --detach >"$work/up.log" 2>&1 || fail "compose up: $(<"$work/up.log")"
	for node in n1 n2 n3; do container[$node]=$(compose ps --quiet "$node"); done
	for node in n1 n2 n3; do eventually "$node to be healthy" is_healthy "$node"; done
}

# as ROLE NODE ARGS... runs kvd in a node's container, which works while that is cut off.
as() { KVD_PASSWORD=$(<"$work/secrets/$1.password") docker exec --env KVD_PASSWORD "${container[$2]}" kvd "${@:3}"; }
on() { as admin "$@"; }

# refused CODE COMMAND... fails unless the command ends with that code.
refused() {
	local code=0
	"${@:2}" >"$work/refusal" 2>&1 || code=$?
	((code == $1)) || fail "${*:2} ended with $code, not $1: $(<"$work/refusal")"
}

has_three_equal_hashes() {
	local status
	status=$(on n1 status --json)
	[[ $status != *'"equal":false'* ]] || fail "the replicas differ: $status"
	[ "$(grep -o '"hash":' <<<"$status" | wc -l)" -eq 3 ]
}

start
expect 65532:65532 docker inspect --format '{{.Config.User}}' "${container[n1]}"
on n1 set /before 1 >/dev/null
expect 1 as reader n2 get /before
refused 7 as reader n2 set /before 2
refused 7 docker exec "${container[n3]}" kvd status
echo "ok: three secured nodes"

leader=$(on n1 member list | awk '$2 == "leader" {print $1}')
other=n1
[ "$leader" != n1 ] || other=n2
docker network disconnect "${project}_default" "${container[$leader]}"
eventually "a write without $leader" on "$other" set /during 2
refused 5 on "$leader" get --timeout 2s /before
echo "ok: writes go on without $leader, which serves nothing stale"

docker network connect --alias "$leader" "${project}_default" "${container[$leader]}"
eventually "$leader to come back" on "$leader" get /during
eventually "every hash" has_three_equal_hashes
echo "ok: $leader has caught up, and the hashes are equal"

compose down --timeout 10 >/dev/null 2>&1
start
for node in n1 n2 n3; do
	expect 1 on "$node" get /before
	expect 2 on "$node" get /during
done
echo "ok: the volumes outlive the containers"
