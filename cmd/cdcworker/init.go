package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/check"
	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/scaffold"
)

func initCommand() *cobra.Command {
	servers := scaffold.Servers{
		Postgres:    scaffold.URL{Variable: "FENCEPOST_POSTGRES_URL"},
		Replication: scaffold.URL{Variable: "FENCEPOST_POSTGRES_REPLICATION_URL"},
		Redis:       scaffold.URL{Variable: "FENCEPOST_REDIS_URL"},
	}
	var output string
	var force bool
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Draft a config from a database's tables",
		Long: `Reads the catalog, and writes a config with a domain for each table that can have one. Comments say why
the others are left out. It changes nothing in the database, and does not connect to Redis.

A URL that has a password is written as a reference to its environment variable.`,
		Example: `  cdcworker init --postgres-url postgres://app@localhost/app --redis-url redis://localhost:6379 -o fencepost.yaml
  cdcworker init | less   # with FENCEPOST_POSTGRES_URL and FENCEPOST_REDIS_URL set`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := resolveServers(&servers); err != nil {
				return cli.Usage(err)
			}
			pool, err := connect.Postgres(cmd.Context(), servers.Postgres.Value, "fencepost-cdcworker")
			if err != nil {
				return cli.Usage(err)
			}
			defer pool.Close()
			draft, err := scaffold.Read(cmd.Context(), pool)
			if err != nil {
				return check.WithRemedy("--postgres-url", servers.Postgres.Value, err)
			}
			var text bytes.Buffer
			if err := draft.Write(&text, servers); err != nil {
				return err
			}
			path := cmp.Or(output, cmd.Flag("config").Value.String(), "-")
			if path == "-" {
				_, err = text.WriteTo(cmd.OutOrStdout())
			} else {
				err = writeConfig(path, text.Bytes(), force)
			}
			if err == nil {
				summarizeDraft(cmd, path, draft, servers)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&servers.Postgres.Value, "postgres-url", "", "the database's `URL` (default: $"+servers.Postgres.Variable+")")
	flags.StringVar(&servers.Replication.Value, "replication-url", "", "a direct `URL`, if the first leads to a pooler (default: $"+servers.Replication.Variable+")")
	flags.StringVar(&servers.Redis.Value, "redis-url", "", "Redis's `URL` (default: $"+servers.Redis.Variable+")")
	flags.StringVarP(&output, "output", "o", "", "write to `FILE` (default: the one that -c names, else standard output)")
	flags.BoolVar(&force, "force", false, "overwrite the file if it exists")
	_ = cmd.MarkFlagFilename("output", "yaml", "yml")
	return cmd
}

// resolveServers fills in from the environment what the flags left out, and checks the URLs.
func resolveServers(s *scaffold.Servers) error {
	for _, u := range []*scaffold.URL{&s.Postgres, &s.Replication, &s.Redis} {
		if u.Value == "" {
			u.Value, u.FromVariable = strings.TrimSpace(os.Getenv(u.Variable)), true
		}
	}
	s.RedisMode = config.RedisStandalone
	if parsed, err := url.Parse(s.Redis.Value); err == nil && parsed.Query().Has("master_name") {
		s.RedisMode = config.RedisSentinel
	} else if err == nil && parsed.Query().Has("addr") {
		s.RedisMode = config.RedisCluster
	}

	problem := func(flag string, u scaffold.URL, err error) error {
		if u.Value == "" {
			return fmt.Errorf("give %s, or set %s", flag, u.Variable)
		} else if err != nil && u.FromVariable {
			return fmt.Errorf("%s: %w", u.Variable, err)
		} else if err != nil {
			return fmt.Errorf("%s: %w", flag, err)
		}
		return nil
	}
	errs := []error{
		problem("--postgres-url", s.Postgres, config.CheckPostgresURL(s.Postgres.Value)),
		problem("--redis-url", s.Redis, config.RedisServer{URL: s.Redis.Value, Mode: s.RedisMode}.CheckURL()),
	}
	if s.Replication.Value != "" {
		errs = append(errs, problem("--replication-url", s.Replication, config.CheckPostgresURL(s.Replication.Value)))
	}
	return errors.Join(errs...)
}

func writeConfig(path string, text []byte, force bool) error {
	mode := os.O_EXCL
	if force {
		mode = os.O_TRUNC
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|mode, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return cli.Usage(fmt.Errorf("%s exists; name another file with -o, or overwrite it with --force", path))
	} else if err != nil {
		return err
	}
	_, err = file.Write(text)
	return errors.Join(err, file.Close())
}

func summarizeDraft(cmd *cobra.Command, path string, draft *scaffold.Draft, servers scaffold.Servers) {
	w := cmd.ErrOrStderr()
	fmt.Fprintf(w, "Drafted %s, and left out %s.\n", quantity(len(draft.Domains), "domain", "domains"), quantity(len(draft.LeftOut), "table", "tables"))
	for _, u := range []scaffold.URL{servers.Postgres, servers.Replication, servers.Redis} {
		if u.Secret() && !u.FromVariable {
			fmt.Fprintf(w, "Set %s to the URL that you gave: it has a password, so it is not in the config.\n", u.Variable)
		}
	}
	if path != "-" {
		fmt.Fprintf(w, "Read %[1]s, delete the domains that you do not need, and run: cdcworker check -c %[1]s\n", path)
	}
}
