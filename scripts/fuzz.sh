#!/bin/sh
# Usage: fuzz.sh TIME PACKAGE...
# Runs every fuzz target for TIME, since go test takes only one at once.
set -eu

time=$1
shift
packages=$(go list "$@")
for package in $packages; do
	dir=$(go list -f '{{.Dir}}' "$package")
	targets=$(cat "$dir"/*_test.go 2>/dev/null | sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\)(.*/\1/p')
	for target in $targets; do
		echo "== $package $target"
		go test -run '^$' -fuzz "^$target\$" -fuzztime "$time" "$package"
	done
done
