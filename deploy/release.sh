#!/usr/bin/env bash
# Builds release archives and their SHA256SUMS.
# Usage: deploy/release.sh VERSION [OS/ARCH...]    (into $DIST, or else dist/ of the checkout)
set -euo pipefail
version=${1:?usage: $0 VERSION [OS/ARCH...]}
shift
[ $# -gt 0 ] || set -- linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
if ! [[ $version =~ ^[A-Za-z0-9][A-Za-z0-9.+-]*$ ]]; then
	echo "$0: a version is letters, digits, dots, pluses and hyphens, such as v1.2.0" >&2
	exit 2
fi

root=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${DIST:=$root/dist}"
DIST=$(cd "$DIST" && pwd)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
cd "$root"

archives=()
for platform; do
	name=kvd-$version-${platform/\//-}
	mkdir -p "$stage/$name/deploy"
	CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} \
		go build -trimpath -ldflags="-s -w -X kvd/internal/version.release=$version" -o "$stage/$name/kvd" ./cmd/kvd
	cp -R README.md docs "$stage/$name"
	cp deploy/{kvd.service,alerts.yaml,secrets.sh} "$stage/$name/deploy"
	tar -C "$stage" -czf "$DIST/$name.tar.gz" "$name"
	archives+=("$name.tar.gz")
	echo "$DIST/$name.tar.gz"
done

cd "$DIST"
if command -v sha256sum >/dev/null; then
	sha256sum "${archives[@]}"
else
	shasum -a 256 "${archives[@]}"
fi >SHA256SUMS
