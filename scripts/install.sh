#!/bin/sh
# Usage: install.sh [PACKAGE...]
# Refreshes apt's lists and installs Debian packages, saying so first.
set -eu

sudo=
if [ "$(id -u)" -ne 0 ]; then
	if ! command -v sudo >/dev/null; then
		[ $# -gt 0 ] || exit 0
		echo "Cannot install packages without root or sudo. As root, run: apt-get install $*" >&2
		exit 1
	fi
	sudo=sudo
fi
echo "Running ${sudo:+sudo }apt-get update${1:+, then installing: $*}"
# One unreachable source should not stop an install from the others.
$sudo apt-get update -qq || echo "apt-get update failed; trying the package lists at hand." >&2
[ $# -eq 0 ] || $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
