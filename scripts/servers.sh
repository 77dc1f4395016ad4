#!/bin/sh
# Makes sure that PostgreSQL, pgbench and redis-server exist, and installs those
# that do not. It looks where internal/localenv/locate.go looks.
set -eu

fail() {
	echo "$*" >&2
	exit 1
}

major() {
	"$1" --version 2>/dev/null | sed -n '1s/^[^0-9]*\([0-9][0-9]*\).*/\1/p' | grep . || echo 0
}

postgres_dirs() {
	pg_config --bindir 2>/dev/null || true
	if initdb=$(command -v initdb); then dirname "$initdb"; fi
	printf '%s\n' /usr/lib/postgresql/*/bin /usr/pgsql-*/bin \
		/opt/homebrew/opt/postgresql*/bin /usr/local/opt/postgresql*/bin \
		/home/linuxbrew/.linuxbrew/opt/postgresql*/bin \
		/Applications/Postgres.app/Contents/Versions/*/bin
}

is_server() {
	[ -x "$1/initdb" ] && [ "$(major "$1/postgres")" -ge 14 ]
}

has_postgres() {
	server=${FENCEPOST_TEST_PG_BIN:-}
	client=
	while IFS= read -r dir; do
		if [ -n "$dir" ] && is_server "$dir"; then server=$dir; fi
		if [ -n "$dir" ] && [ -x "$dir/pgbench" ]; then client=$dir; fi
	done <<EOF
${FENCEPOST_TEST_PG_BIN:-}
$(postgres_dirs)
EOF
	[ -n "$server" ] && { [ -n "$client" ] || pgbench --version >/dev/null 2>&1; }
}

redis_server() {
	for program in redis-server /opt/homebrew/bin/redis-server /usr/local/bin/redis-server \
		/home/linuxbrew/.linuxbrew/bin/redis-server; do
		if command -v "$program"; then return; fi
	done
	return 1
}

if [ -n "${FENCEPOST_TEST_PG_BIN:-}" ] && ! is_server "$FENCEPOST_TEST_PG_BIN"; then
	fail "FENCEPOST_TEST_PG_BIN=$FENCEPOST_TEST_PG_BIN does not hold initdb and postgres, version 14 or later."
fi

debs=
formulae=
has_postgres || { debs="postgresql postgresql-contrib" formulae=postgresql@17; }
redis_server >/dev/null || { debs="$debs redis-server" formulae="$formulae redis"; }

# shellcheck disable=SC2086 # The lists are meant to split.
if [ -z "$debs" ]; then
	:
elif [ "$(uname)" = Linux ] && command -v apt-get >/dev/null; then
	echo "PostgreSQL or Redis is missing. The packages may start a system service, which Fencepost does not use."
	"$(dirname "$0")/install.sh" $debs
elif command -v brew >/dev/null; then
	echo "Installing with brew:" $formulae
	brew install $formulae
else
	fail "Found neither apt-get nor brew. Install PostgreSQL 14 or later with pgbench, and Redis 7 or later; then try again."
fi

has_postgres ||
	fail "PostgreSQL 14 or later, with pgbench, is still missing. Install it, and set FENCEPOST_TEST_PG_BIN to its bin directory."
redis=$(redis_server) || fail "redis-server is still missing. Put Redis 7 or later on PATH."
[ "$(major "$redis")" -ge 7 ] || fail "$redis is older than Redis 7. Put a newer redis-server first on PATH."
