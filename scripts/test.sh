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

# Most packages run the commands, and would each link them again.
FENCEPOST_TEST_COMMANDS=$(mktemp -d)
export FENCEPOST_TEST_COMMANDS
trap 'rm -rf "$FENCEPOST_TEST_COMMANDS"' EXIT
trap 'exit 130' INT TERM
go build -ldflags=-w -o "$FENCEPOST_TEST_COMMANDS/" ./cmd/...

# Go's test cache cannot see the servers and commands that tests start. `make lint` does the vetting.
set -x
go test $race -count=1 -vet=off -timeout 20m "$@"
