#!/bin/sh
# Usage: test-extras.sh PACKAGE...
# Runs the tests that only the build tag "extras" brings in.
set -eu
cd "$(dirname "$0")/.."
export PATH="$PATH:$PWD/.cache/tools"

all=$(go list -tags extras "$@")
packages=
names=
for package in $all; do
	dir=$(go list -tags extras -f '{{.Dir}}' "$package")
	for file in "$dir"/*_test.go; do
		grep -qs '^//go:build extras' "$file" || continue
		case "$packages " in *" $package "*) ;; *) packages="$packages $package" ;; esac
		names=$names$(sed -n 's/^func \(Test[A-Za-z0-9_]*\)(t .*/|\1/p' "$file" | tr -d '\n')
	done
done
if [ -z "$names" ]; then
	echo "No test in $* has the tag extras." >&2
	exit 1
fi
# shellcheck disable=SC2086 # The list is meant to split.
exec scripts/test.sh -tags extras -run "^(${names#|})\$" $packages
