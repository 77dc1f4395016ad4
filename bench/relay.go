package main

import (
	"context"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/redis/go-redis/v9"
)

const (
	relayCommand = "relay"
	relayStream  = "relay"
)

// relay is the latency baseline, run as a process of its own like the worker: one XADD per update,
// with no fence, no wait for visibility, no checkpoint and no acknowledgement.
func relay(ctx context.Context, postgresURL, redisAddr string) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	defer cancel()
	conn, err := pgconn.Connect(ctx, postgresURL+"&replication=database&wal_sender_timeout=0")
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Conn().Close() })()
	rdb := redis.NewClient(&redis.Options{Addr: redisAddr})
	if _, err := pglogrepl.CreateReplicationSlot(ctx, conn, "relay", "pgoutput", pglogrepl.CreateReplicationSlotOptions{Temporary: true}); err != nil {
		return err
	}
	options := pglogrepl.StartReplicationOptions{PluginArgs: []string{"proto_version '1'", "publication_names 'fencepost'"}}
	if err := pglogrepl.StartReplication(ctx, conn, "relay", 0, options); err != nil {
		return err
	}
	// A context that can be cancelled would cost the baseline time on every message.
	for ctx := context.Background(); ; {
		received, err := conn.ReceiveMessage(ctx)
		if err != nil {
			return err
		}
		data, ok := received.(*pgproto3.CopyData)
		if !ok || data.Data[0] != pglogrepl.XLogDataByteID {
			continue
		}
		wal, err := pglogrepl.ParseXLogData(data.Data[1:])
		if err != nil {
			return err
		}
		message, err := pglogrepl.Parse(wal.WALData)
		if update, ok := message.(*pglogrepl.UpdateMessage); ok {
			err = rdb.XAdd(ctx, &redis.XAddArgs{Stream: relayStream, Values: []string{"key", string(update.NewTuple.Columns[0].Data)}}).Err()
		}
		if err != nil {
			return err
		}
	}
}
