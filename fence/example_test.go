package fence_test

import (
	"context"
	"database/sql"
	"errors"
	"log"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/fence"
)

// What the examples take from the application.
var (
	ctx         = context.Background()
	pool        *pgxpool.Pool
	db          *sql.DB
	rdb         *redis.Client
	coordinator *fence.Coordinator
)

func ExampleConnect() {
	coordinator, err := fence.Connect(ctx, pool, rdb, fence.Options{Metrics: prometheus.DefaultRegisterer})
	if err != nil {
		log.Fatal(err)
	}
	defer coordinator.Close()
}

func ExampleCoordinator_Write() {
	err := coordinator.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		version, err := w.Reserve(ctx, fence.KeyOf("member", 7, 42), fence.KeyOf("user_rooms", 42))
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `INSERT INTO room_members (room_id, user_id, version) VALUES (7, 42, $1)`, version)
		return err
	})
	if errors.Is(err, fence.ErrCommitUnknown) {
		log.Println("read the row to learn whether the member was added")
	}
}

func ExampleWriter_Version() {
	err := coordinator.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		room, member := fence.KeyOf("room", 7), fence.KeyOf("member", 7, 42)
		if _, err := w.Reserve(ctx, member, room); err != nil {
			return err
		}
		version, err := w.Version(ctx, room)
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `
			WITH gone AS (DELETE FROM room_members WHERE room_id = 7 AND user_id = 42)
			UPDATE rooms SET public = false, version = $1 WHERE id = 7`, version)
		return err
	})
	log.Println(err)
}

func ExampleCoordinator_Begin() {
	rename := func(id int64, name string) error {
		tx, err := pool.Begin(ctx)
		if err != nil {
			return err
		}
		w := coordinator.Begin(tx)
		defer w.Abort(ctx)
		version, err := w.Reserve(ctx, fence.KeyOf("room", id))
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, `UPDATE rooms SET name = $1, version = $2 WHERE id = $3`, name, version, id); err != nil {
			return err
		}
		return w.Commit(ctx)
	}
	log.Println(rename(7, "Lobby"))
}

func ExampleCoordinator_BeginSQL() {
	remove := func(id int64) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		w := coordinator.BeginSQL(tx)
		defer w.Abort(ctx)
		if _, err := w.Reserve(ctx, fence.KeyOf("room", id)); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, `DELETE FROM rooms WHERE id = $1`, id); err != nil {
			return err
		}
		return w.Commit(ctx)
	}
	log.Println(remove(7))
}

func ExampleCoordinator_Barrier() {
	if _, err := pool.Exec(ctx, `UPDATE rooms SET public = false`); err != nil {
		log.Fatal(err)
	}
	limited, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if err := coordinator.Barrier(limited); err != nil {
		log.Fatal(err)
	}
}

func ExampleCoordinator_Invalidate() {
	if err := coordinator.Invalidate(ctx, fence.KeyOf("room", 7), fence.KeyOf("member", 7, 42)); err != nil {
		log.Fatal(err)
	}
}

func ExampleCoordinator_InvalidateAll() {
	if err := coordinator.InvalidateAll(ctx, "report"); err != nil {
		log.Fatal(err)
	}
}
