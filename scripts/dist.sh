#!/bin/sh
# Usage: dist.sh VERSION OS/ARCH...
# Builds one archive per platform into dist/, and a file of their checksums.
set -eu
cd "$(dirname "$0")/.."
umask 022

fail() {
	echo "$*" >&2
	exit 2
}

version=${1:-}
case $version in
'' | [!A-Za-z0-9]* | *[!A-Za-z0-9.+_-]*) fail "VERSION is '$version'. Use letters, digits and . + _ -, as in VERSION=v1.0.0." ;;
esac
shift
[ $# -gt 0 ] || fail "PLATFORMS is empty. Name at least one, as in PLATFORMS=linux/amd64."
for platform; do
	case $platform in
	linux/amd64 | linux/arm64 | darwin/amd64 | darwin/arm64) ;;
	*) fail "Cannot build for '$platform'. PLATFORMS takes linux/amd64, linux/arm64, darwin/amd64 and darwin/arm64." ;;
	esac
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
mkdir -p dist "$work/host" "$work/completions" "$work/out"

# build OS ARCH DIR
build() {
	CGO_ENABLED=0 GOOS=$1 GOARCH=$2 go build -trimpath -o "$3/" \
		-ldflags "-s -w -X $(go list -m)/internal/cli.version=$version" ./cmd/cdcworker ./cmd/repair
}

# Completions come from running the programs, so this machine needs a build whatever the platforms.
build "$(go env GOHOSTOS)" "$(go env GOHOSTARCH)" "$work/host"
for program in cdcworker repair; do
	"$work/host/$program" completion bash >"$work/completions/$program.bash"
	"$work/host/$program" completion zsh >"$work/completions/_$program"
	"$work/host/$program" completion fish >"$work/completions/$program.fish"
done

# Unpacked by root, the files must not belong to whoever has the builder's user id.
owner="--uid 0 --gid 0"
if tar --version | grep -q GNU; then owner="--owner 0 --group 0"; fi

for platform; do
	name=fencepost_${version}_${platform%/*}_${platform#*/}
	echo "dist/$name.tar.gz"
	mkdir -p "$work/$name/deploy"
	build "${platform%/*}" "${platform#*/}" "$work/$name"
	cp -R "$work/completions" config.example.yaml docs "$work/$name/"
	for extra in README* LICENSE*; do
		if [ -f "$extra" ]; then cp "$extra" "$work/$name/"; fi
	done
	for kind in grafana kubernetes prometheus systemd; do
		cp -R "deploy/$kind" "$work/$name/deploy/"
	done
	# shellcheck disable=SC2086 # The options are meant to split.
	COPYFILE_DISABLE=1 tar $owner --numeric-owner -czf "$work/out/$name.tar.gz" -C "$work" "$name"
done

sum=sha256sum
command -v $sum >/dev/null || sum="shasum -a 256"
(cd "$work/out" && $sum fencepost_*.tar.gz >"fencepost_${version}_checksums.txt")
mv "$work"/out/* dist/
echo "dist/fencepost_${version}_checksums.txt"
