package check

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/provision"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const unpreparedFix = "add default_query_exec_mode=cache_describe to the parameters of "

// diagnosis is an error of a driver, with its remedy.
type diagnosis struct {
	catalog.Finding
	// passing means that waiting may cure it.
	passing bool
}

// WithRemedy turns an error that is the fault of url, which the setting called key gave, into a
// finding. It returns any other error as it is.
func WithRemedy(key, url string, err error) error {
	d := diagnosePostgres(key, url, err)
	if _, connecting := errors.AsType[*pgconn.ConnectError](err); connecting || d.Fix == unpreparedFix+key {
		return catalog.Findings{d.Finding}
	}
	return err
}

func diagnosePostgres(key, url string, err error) diagnosis {
	d := diagnosis{Finding: catalog.Finding{Subject: "postgres", Problem: oneLine(err)}}
	var role, database string
	var needsTLS bool
	if parsed, err := pgconn.ParseConfig(url); err == nil {
		role, database = parsed.User, parsed.Database
		needsTLS = parsed.TLSConfig != nil && !slices.ContainsFunc(parsed.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.TLSConfig == nil })
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch code := sqlState(err); {
	case errors.Is(err, registry.ErrNewer):
		d.Fix = "install the release of Fencepost that migrated the schema, or a later one"
	case untrusted:
		d.Fix = "add sslrootcert=FILE, with the server's CA, to " + key + ", and use the host name that is in the certificate"
	case code == "28000" && mentions(err, "pg_hba.conf"):
		d.Fix = fmt.Sprintf("add this line to pg_hba.conf, with the worker's address, and reload: host %s %s ADDRESS/32 scram-sha-256",
			provision.Name(database), provision.Name(role))
	case code == "28000" && mentions(err, "does not exist"):
		d.Fix = "CREATE ROLE " + provision.Name(role) + " LOGIN REPLICATION; -- or correct the user in " + key
	case code == "28000" && mentions(err, "not permitted to log in"):
		d.Fix = "ALTER ROLE " + provision.Name(role) + " LOGIN;"
	// PgBouncer reports every refusal as a protocol violation.
	case strings.HasPrefix(code, "28"), code == "08P01" && mentions(err, "authentication failed", "no such user"):
		d.Fix = "correct the user and password in " + key + "; percent-encode any @ / ? # or % in them"
	case code == "3D000", code == "08P01" && mentions(err, "no such database"):
		d.Fix = "correct the database's name in " + key
	case code == "42501" && mentions(err, "for database"):
		d.Fix = "GRANT CONNECT ON DATABASE " + provision.Name(database) + " TO " + provision.Name(role) + ";"
	case code == "42501":
		d.Fix = "have an administrator run the script that `cdcworker setup --print-sql` prints"
	case code == "42P05", code == "26000":
		d.Problem, d.Fix = key+" leads through a pooler that loses prepared statements", unpreparedFix+key
	case code == "42704" && mentions(err, "configuration parameter"), mentions(err, "unsupported startup parameter"):
		d.Fix = "remove that parameter from " + key
	case code == "53300":
		d.Fix, d.passing = "close idle connections, or raise max_connections or the role's CONNECTION LIMIT", true
	case needsTLS && mentions(err, "server refused TLS"):
		d.Fix = "turn ssl on in PostgreSQL, or set sslmode=disable in " + key
	default:
		d.Fix, d.passing = reachFix("PostgreSQL", key, url), true
	}
	return d
}

// diagnoseRedis explains an error from the server in the config's section.
func diagnoseRedis(section string, server config.RedisServer, err error) diagnosis {
	d := diagnosis{Finding: catalog.Finding{Subject: section, Problem: oneLine(err)}}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	switch class := store.Classify(err); {
	case untrusted:
		d.Fix = fmt.Sprintf("set %[1]s.tls.ca_file to the server's CA, and %[1]s.tls.server_name if the certificate has another name", section)
	case plain:
		d.Fix = "the server does not speak TLS; start " + section + ".url with redis://"
	case mentions(err, "cluster support disabled"):
		d.Problem, d.Fix = section+".mode is cluster, but the server is not part of a Cluster", "set "+section+".mode to standalone"
	case mentions(err, "SELECT is not allowed in cluster mode"):
		d.Problem, d.Fix = "the server is part of a Cluster, which has only database 0", "set "+section+".mode to cluster, and remove the path from "+section+".url"
	case server.Mode == config.RedisSentinel && mentions(err, "unknown command 'sentinel'"):
		d.Problem = section + ".mode is sentinel, but the server is not a sentinel"
		d.Fix = "point " + section + ".url at the sentinels, or set " + section + ".mode to standalone and remove master_name"
	case server.Mode == config.RedisSentinel && mentions(err, "redis: nil"):
		d.Problem, d.Fix = "the sentinels know no primary of that name", "correct master_name in "+section+".url; SENTINEL MASTERS lists the names"
	case mentions(err, "NOPERM"):
		d.Fix = aclFix(server, "+@connection +info +cluster|slots +cluster|nodes")
	case errors.Is(class, store.ErrAuth):
		d.Fix = "correct the user and password in " + section + ".url: redis://user:password@host:6379/0"
	case errors.Is(class, store.ErrNewer):
		d.Fix = "install the release of Fencepost that wrote the data, or a later one"
	case mentions(err, "unknown command"):
		d.Fix = "enable that command (see rename-command in redis.conf), or use a Redis that has it"
	case errors.Is(class, store.ErrInvalid):
		d.Fix = "choose a redis.prefix that nothing else uses, on Redis 7 or later"
	default:
		d.Fix, d.passing = reachFix("Redis", section+".url", server.URL)+"; TLS needs rediss://, and a server without it redis://", true
	}
	return d
}

func reachFix(product, key, url string) string {
	return fmt.Sprintf("check that %s is running, and reachable at %s (%s)", product, key, connect.Redact(url))
}

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

func mentions(err error, phrases ...string) bool {
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(err.Error(), phrase) })
}

// oneLine joins the lines that pgx writes, one for each address that it tried.
func oneLine(err error) string {
	var lines []string
	for line := range strings.Lines(err.Error()) {
		lines = append(lines, strings.TrimSpace(line))
	}
	return strings.Join(slices.Compact(lines), " ")
}
