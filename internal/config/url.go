package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"
)

// The drivers' own errors quote the URL, or pieces of a password that broke it, so few are passed on.
var (
	errUnescaped = errors.New("not a valid URL; check the port, and percent-encode any @ / ? # or % in the password")
	errPostgres  = errors.New("not a PostgreSQL URL; write postgres://user:password@host:5432/database, and percent-encode any @ / ? # or % in the password")
)

// CheckPostgresURL says why pgx cannot use a URL or keyword string, without quoting it.
func CheckPostgresURL(raw string) error {
	isURL := strings.HasPrefix(raw, "postgres://") || strings.HasPrefix(raw, "postgresql://")
	if firstKey, _, keywords := strings.Cut(raw, "="); !isURL && (!keywords || strings.Contains(firstKey, ":")) {
		return errPostgres
	}
	if isURL && passwordSpills(raw) {
		return errUnescaped
	}
	_, err := pgxpool.ParseConfig(raw)
	if err == nil {
		return nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("cannot read a file that the URL names: %w", pathErr)
	}
	// The text is: cannot parse `URL`: reason (cause).
	text := err.Error()
	at := strings.LastIndex(text, "`: ")
	if at < 0 {
		return errPostgres
	}
	reason := text[at+len("`: "):]
	if end := strings.IndexAny(reason, `(:"`); end >= 0 {
		reason = strings.TrimSpace(reason[:end])
	}
	return fmt.Errorf("%w (%s)", errPostgres, reason)
}

// passwordSpills detects an @ after the host, where an unescaped / ? or # in a
// password leaves it. The rest of the password would show up in connection errors.
func passwordSpills(raw string) bool {
	_, rest, _ := strings.Cut(raw, "://")
	end := strings.IndexAny(rest, "/?#")
	if end < 0 {
		return false
	}
	path, query, _ := strings.Cut(rest[end:], "?")
	for parameter := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(parameter, "=")
		path += name
	}
	return strings.Contains(path, "@")
}

// CheckURL says why the URL does not suit the mode, without quoting it.
func (s RedisServer) CheckURL() error {
	scheme, _, _ := strings.Cut(s.URL, "://")
	if scheme != "redis" && scheme != "rediss" && scheme != "unix" {
		return errors.New("not a Redis URL; write redis://host:6379/0, or rediss:// for TLS")
	}
	u, err := url.Parse(s.URL)
	if err != nil || u.Fragment != "" || passwordSpills(s.URL) {
		return errUnescaped
	}
	if scheme != "unix" && u.Hostname() == "" {
		return errors.New("the URL has no host; write redis://host:6379/0")
	}
	query := u.Query()
	switch s.Mode {
	case RedisCluster:
		if u.Path != "" && u.Path != "/" && u.Path != "/0" {
			return errors.New("a cluster has only database 0; remove the path from the URL")
		}
		_, err = redis.ParseClusterURL(s.URL)
	case RedisSentinel:
		if query.Get("master_name") == "" {
			return errors.New("sentinel mode needs the primary's name; add ?master_name=NAME to the URL")
		}
		_, err = redis.ParseFailoverURL(s.URL)
	default:
		if query.Has("master_name") || query.Has("addr") {
			return errors.New("the URL has addr or master_name; set mode to cluster or sentinel")
		}
		_, err = redis.ParseURL(s.URL)
	}
	if err == nil {
		return nil
	}
	reason, detail, _ := strings.Cut(strings.TrimPrefix(err.Error(), "redis: "), ": ")
	// Option names are safe to show, unless they are the tail of ?password=a&b.
	if reason == "unexpected option" && !query.Has("password") {
		reason += " " + show(detail)
	}
	return errors.New("cannot use the URL: " + reason)
}
