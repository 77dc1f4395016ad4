// Package connect turns the configuration's URLs into clients. Nothing is
// dialled until first use, and no error quotes a password.
package connect

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/config"
)

const (
	postgresConnectTimeout = 10 * time.Second
	minPoolSize            = 10
)

// Postgres returns a pool that names itself appName, unless the URL gives an
// application_name. It adds no other startup parameter, since poolers refuse most.
func Postgres(ctx context.Context, url, appName string) (*pgxpool.Pool, error) {
	if err := config.CheckPostgresURL(url); err != nil {
		return nil, fmt.Errorf("connect to PostgreSQL: %w", err)
	}
	// Only pgconn's view tells whether the URL gave a pool size.
	given, connErr := pgconn.ParseConfig(url)
	pool, poolErr := pgxpool.ParseConfig(url)
	if connErr != nil || poolErr != nil {
		return nil, errors.New("connect to PostgreSQL: a file that the URL names could not be read")
	}
	if _, ok := given.RuntimeParams["pool_max_conns"]; !ok {
		pool.MaxConns = max(pool.MaxConns, minPoolSize)
	}
	conn := pool.ConnConfig
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = postgresConnectTimeout
	}
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = appName
	}
	// A URL copied from a replication client would open walsenders, which refuse prepared statements.
	delete(conn.RuntimeParams, "replication")
	return pgxpool.NewWithConfig(ctx, pool)
}
