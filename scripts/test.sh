#!/bin/sh
# Usage: test.sh PACKAGE...
# Runs go test, with the race detector where it can be built.
set -eu

race=-race
# On macOS the race detector needs no cgo.
if [ "$(go env GOOS)" != darwin ]; then
	compiler=$(go env CC)
	if [ "$(go env CGO_ENABLED)" != 1 ] || ! command -v "${compiler%% *}" >/dev/null; then
		echo "The race detector needs cgo and a C compiler. Running the tests without it."
		race=
		export CGO_ENABLED=0
	fi
fi

# Go's test cache cannot see the servers and commands that tests start.
set -x
exec go test $race -count=1 -timeout 20m "$@"
