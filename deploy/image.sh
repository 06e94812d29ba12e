#!/usr/bin/env bash
# Builds the container image from this checkout. It pulls nothing.
# Usage: deploy/image.sh [TAG]    (default: kvd)
set -euo pipefail
cd "$(dirname "$0")/.."

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
mkdir "$context/data"
cp deploy/Dockerfile "$context"
CGO_ENABLED=0 GOOS=linux GOARCH=$(docker version --format '{{.Server.Arch}}') \
	go build -trimpath -ldflags='-s -w' -o "$context/kvd" ./cmd/kvd
chmod 755 "$context/kvd"
docker build --quiet --force-rm --tag "${1:-kvd}" "$context"
