#!/bin/sh
# Makes sure that Chromium, promtool, Node.js and npm exist, and installs those that do not.
set -eu
cd "$(dirname "$0")/.."
tools=$PWD/.cache/tools
PATH=$PATH:$tools

fail() {
	echo "$*" >&2
	exit 1
}

has() { command -v "$1" >/dev/null; }

# It looks where internal/web/browser_test.go looks.
has_chromium() {
	if [ -n "${FENCEPOST_TEST_CHROMIUM:-}" ]; then
		has "$FENCEPOST_TEST_CHROMIUM" || fail "FENCEPOST_TEST_CHROMIUM=$FENCEPOST_TEST_CHROMIUM is not a program."
		return
	fi
	has chromium || has chromium-browser || has google-chrome || has "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"
}

# Installing the package would start a Prometheus server, so only the one program is taken from it.
unpack_promtool() {
	scripts/install.sh
	package=prometheus
	if apt-cache show promtool 2>/dev/null | grep -q '^Package: promtool$'; then package=promtool; fi
	echo "Unpacking promtool from the package $package into $tools"
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	trap 'exit 130' INT TERM
	chmod 755 "$work"
	(cd "$work" && apt-get download -qq "$package" && dpkg-deb --fsys-tarfile ./*.deb | tar -x ./usr/bin/promtool)
	mkdir -p "$tools"
	mv "$work/usr/bin/promtool" "$tools/"
}

if [ "$(uname)" = Linux ] && has apt-get; then
	debs=
	has node || debs=nodejs
	has npm || debs="$debs npm"
	if ! has_chromium; then
		! grep -qs ubuntu /etc/os-release ||
			fail "Ubuntu has Chromium only as a snap, which needs a service. Install it or Google Chrome, or set FENCEPOST_TEST_CHROMIUM."
		debs="$debs chromium"
	fi
	# shellcheck disable=SC2086 # The list is meant to split.
	[ -z "$debs" ] || scripts/install.sh $debs
	has promtool || unpack_promtool
elif has brew; then
	formulae=
	{ has node && has npm; } || formulae=node
	has promtool || formulae="$formulae prometheus"
	has_chromium || formulae="$formulae google-chrome"
	if [ -n "$formulae" ]; then
		echo "Installing with brew: $formulae"
		# shellcheck disable=SC2086 # The list is meant to split.
		brew install $formulae
	fi
fi

has_chromium || fail "Chromium is missing. Put it on PATH, or set FENCEPOST_TEST_CHROMIUM."
has promtool || fail "promtool is missing. It comes with Prometheus; put it on PATH."
{ has node && has npm; } || fail "Node.js is missing. Put node and npm on PATH."
