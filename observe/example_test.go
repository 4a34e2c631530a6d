package observe_test

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/outbox"
)

func ExampleReadStatus() {
	ctx := context.Background()
	db, remove := exampledb.Open()
	defer remove()
	exampledb.Check(db.InTx(ctx, func(ctx context.Context, tx *sql.Tx) error {
		return outbox.New(db).Enqueue(ctx, tx, onceward.Message{Topic: "order.placed"})
	}))

	status, err := observe.ReadStatus(ctx, db)
	exampledb.Check(err)
	fmt.Println(status.Pending, "pending, with", status.Relays, "relays running")
	// Output: 1 pending, with 0 relays running
}
