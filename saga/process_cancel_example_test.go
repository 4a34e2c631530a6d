package saga_test

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/saga"
)

// A booking holds a seat in the commit that starts it. If it is cancelled, its hook
// frees the seat and tells the guest, in one commit too.
func ExampleInTurn() {
	type Booking struct{ Seat string }
	type Request struct{ ID, Seat string }
	ctx := context.Background()

	db, remove := exampledb.Open()
	defer remove()
	exampledb.Check(db.InTx(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `CREATE TABLE held (seat TEXT PRIMARY KEY)`)
		return err
	}))
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	exampledb.Check(err)

	bookings, err := saga.NewProcess(worker, "booking", []saga.Route[Booking]{
		saga.StartOn("seat.requested", func(r Request) string { return r.ID }, func(ctx context.Context, t *saga.Turn[Booking], r Request) error {
			t.State.Seat = r.Seat
			t.Send(onceward.Message{Topic: "seat.held", Key: r.Seat})
			return saga.InTurn(ctx, t, func(tx *sql.Tx) error {
				_, err := tx.ExecContext(ctx, `INSERT INTO held VALUES (?)`, r.Seat)
				return err
			})
		}),
	}, saga.ProcessConfig[Booking]{
		OnCancel: func(ctx context.Context, t *saga.Turn[Booking]) error {
			t.Send(onceward.Message{Topic: "seat.freed", Key: t.State.Seat})
			return saga.InTurn(ctx, t, func(tx *sql.Tx) error {
				_, err := tx.ExecContext(ctx, `DELETE FROM held WHERE seat = ?`, t.State.Seat)
				return err
			})
		},
	})
	exampledb.Check(err)
	next, stop := runAndPrint(db, worker)
	defer stop()

	exampledb.Check(bookings.Handle(ctx, onceward.Message{ID: "1", Topic: "seat.requested", Payload: []byte(`{"ID": "b-1", "Seat": "12A"}`)}))
	next()
	booking, _, err := bookings.Get(ctx, "b-1")
	exampledb.Check(err)
	exampledb.Check(saga.NewInstances(db).Cancel(ctx, booking.ID))
	next()

	booking, _, err = bookings.Get(ctx, "b-1")
	exampledb.Check(err)
	fmt.Println(booking.Status)
	// Output:
	// seat.held 12A
	// seat.freed 12A
	// cancelled
}
