package fence_test

import (
	"context"
	"errors"
	"log"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/fence"
)

func ExampleLocker_Hold() {
	rdb := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	defer rdb.Close()
	locker := fence.NewLocker(rdb, fence.LockerOptions{})

	err := locker.Hold(context.Background(), "invoices:2025-03", 10*time.Second, time.Minute, func(ctx context.Context, token int64) error {
		log.Println("sending invoices under token", token)
		return ctx.Err()
	})
	if errors.Is(err, fence.ErrLocked) {
		log.Println("another node is sending them")
	}
}
