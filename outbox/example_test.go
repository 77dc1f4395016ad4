package outbox_test

import (
	"context"
	"log"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/outbox"
)

var pool *pgxpool.Pool

func Example() {
	ctx := context.Background()
	err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `UPDATE bookings SET state = 'paid' WHERE id = 7`); err != nil {
			return err
		}
		if err := outbox.In(tx).Invalidate(ctx, "report", "revenue", 2026); err != nil {
			return err
		}
		_, err := outbox.In(tx).Emit(ctx, outbox.Event{Topic: "booking", Key: "7", Type: "booking.paid", Payload: map[string]int{"id": 7}})
		return err
	})
	if err != nil {
		log.Print(err)
	}
}
