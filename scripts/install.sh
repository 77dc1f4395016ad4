#!/bin/sh
# Usage: install.sh PACKAGE...
# Installs Debian packages, saying so first.
set -eu

sudo=
if [ "$(id -u)" -ne 0 ]; then
	if ! command -v sudo >/dev/null; then
		echo "Cannot install packages without root or sudo. As root, run: apt-get install $*" >&2
		exit 1
	fi
	sudo=sudo
fi
echo "Installing with ${sudo:+sudo }apt-get: $*"
# One unreachable source should not stop an install from the others.
$sudo apt-get update -qq || echo "apt-get update failed; trying the package lists at hand." >&2
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
