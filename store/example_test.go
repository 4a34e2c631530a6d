package store_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/store"
)

func ExampleDB_InTx() {
	db, remove := exampledb.Open(`CREATE TABLE orders (id TEXT PRIMARY KEY)`)
	defer remove()

	err := db.InTx(context.Background(), func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO orders VALUES ('42')`)
		return err
	})
	switch {
	case errors.Is(err, store.ErrCommitUnknown):
		fmt.Println("the order may exist")
	case err != nil:
		fmt.Println("there is no order")
	default:
		fmt.Println("the order exists")
	}
	// Output: the order exists
}
