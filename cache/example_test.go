package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

type Room struct {
	Name   string
	Public bool
}

// What the examples take from the application.
var (
	ctx         = context.Background()
	pool        *pgxpool.Pool
	rdb         *redis.Client
	coordinator *fence.Coordinator
	rooms       *cache.Cache[int64, Room]
)

func Example() {
	coordinator, err := fence.Connect(ctx, pool, rdb, fence.Options{}) // your pgx pool and go-redis client
	if err != nil {
		log.Fatal(err)
	}
	defer coordinator.Close()

	names, err := cache.New(coordinator, cache.Options[int64, string]{
		Domain: "room",
		Load: func(ctx context.Context, id int64) (name string, version int64, err error) {
			err = pool.QueryRow(ctx, `SELECT name, version FROM rooms WHERE id = $1`, id).Scan(&name, &version)
			return name, version, err
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	_, err = names.Write(ctx, 7, func(ctx context.Context, tx pgx.Tx, version int64) (name string, err error) {
		err = tx.QueryRow(ctx, `UPDATE rooms SET name = 'Lobby', version = $1 WHERE id = 7 RETURNING name`, version).Scan(&name)
		return name, err
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(names.Get(ctx, 7)) // "Lobby", on this node and every other
}

func ExampleNew() {
	rooms, err := cache.New(coordinator, cache.Options[int64, Room]{
		Domain: "room",
		LoadMany: func(ctx context.Context, ids []int64) (map[int64]cache.Row[Room], error) {
			found := map[int64]cache.Row[Room]{}
			var id int64
			var row cache.Row[Room]
			rows, _ := pool.Query(ctx, `SELECT id, name, public, version FROM rooms WHERE id = ANY($1)`, ids)
			_, err := pgx.ForEachRow(rows, []any{&id, &row.Value.Name, &row.Value.Public, &row.Version}, func() error {
				found[id] = row
				return nil
			})
			return found, err
		},
		L1:    cache.L1{Size: 50_000, TTL: time.Minute, Sliding: true},
		L2:    cache.L2{TTL: time.Hour, RefreshOnRead: true},
		Codec: cache.MessagePack[Room](),
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(rooms.Get(ctx, 7))
}

func ExampleNew_derived() {
	type Member struct{ Room, User int64 }
	mayWatch, err := cache.New(coordinator, cache.Options[Member, bool]{
		Name: "may_watch",
		Sources: func(m Member) []fence.Key {
			return []fence.Key{fence.KeyOf("member", m.Room, m.User), fence.KeyOf("room", m.Room)}
		},
		Load: func(ctx context.Context, m Member) (may bool, version int64, err error) {
			err = pool.QueryRow(ctx, `
				SELECT r.public OR m.user_id IS NOT NULL, coalesce(m.version, 0)
				FROM rooms r LEFT JOIN room_members m ON m.room_id = r.id AND m.user_id = $2
				WHERE r.id = $1`, m.Room, m.User).Scan(&may, &version)
			return may, version, err
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(mayWatch.Get(ctx, Member{Room: 7, User: 42}))
}

func ExampleCache_Get() {
	room, err := rooms.Get(ctx, 7)
	switch {
	case errors.Is(err, cache.ErrNotFound):
		fmt.Println("no such room")
	case err != nil:
		log.Fatal(err)
	default:
		fmt.Println(room.Name)
	}
}

func ExampleCache_GetMany() {
	found, err := rooms.GetMany(ctx, []int64{7, 8, 9})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(len(found), "of 3 rooms exist")
}

func ExampleCache_GetConfirmed() {
	room, err := rooms.GetConfirmed(ctx, 7, func(room Room) bool { return room.Public })
	if err == nil && !room.Public {
		fmt.Println("private, and PostgreSQL has just said so")
	}
}

func ExampleCache_With() {
	recent := rooms.With(cache.Within(2 * time.Second))
	fmt.Println(recent.Get(ctx, 7))
	fmt.Println(rooms.With(cache.Eventual()).Get(ctx, 7))
	fmt.Println(recent.With(cache.Strong()).Get(ctx, 7))
}

func ExampleCache_Write() {
	room, err := rooms.Write(ctx, 7, func(ctx context.Context, tx pgx.Tx, version int64) (room Room, err error) {
		err = tx.QueryRow(ctx, `UPDATE rooms SET public = false, version = $1 WHERE id = 7 RETURNING name, public`,
			version).Scan(&room.Name, &room.Public)
		return room, err
	})
	fmt.Println(room, err)
}

func ExampleCache_Fill() {
	err := coordinator.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		version, err := w.Reserve(ctx, fence.KeyOf("room", 8))
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, `INSERT INTO rooms (id, name, public, version) VALUES (8, 'Attic', true, $1)`, version); err != nil {
			return err
		}
		return rooms.Fill(ctx, w, 8, Room{Name: "Attic", Public: true})
	})
	fmt.Println(err)
}

func ExampleCache_Invalidate() {
	if err := rooms.Invalidate(ctx, 7); err != nil {
		log.Fatal(err)
	}
}

func ExampleCache_Set() {
	reports, err := cache.New(coordinator, cache.Options[string, int]{Domain: "report"})
	if err != nil {
		log.Fatal(err)
	}
	if err := reports.Set(ctx, "visitors", 1200); err != nil {
		log.Fatal(err)
	}
	fmt.Println(reports.Get(ctx, "visitors"))
}

func ExampleCache_Remove() {
	reports, err := cache.New(coordinator, cache.Options[string, int]{Domain: "report"})
	if err != nil {
		log.Fatal(err)
	}
	if err := reports.Remove(ctx, "visitors"); err != nil {
		log.Fatal(err)
	}
}
