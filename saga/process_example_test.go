package saga_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// runAndPrint runs a worker and a relay. Each call of next waits for a message
// that a process has sent, and prints it.
func runAndPrint[Tx any](db *store.DB[Tx], worker *saga.Worker[Tx]) (next, stop func()) {
	sent := make(chan onceward.Message, 8)
	relay, err := outbox.NewRelay(db, onceward.Handler(func(_ context.Context, m onceward.Message) error {
		sent <- m
		return nil
	}), outbox.RelayConfig{})
	exampledb.Check(err)
	return func() {
		m := <-sent
		fmt.Println(m.Topic, m.Key)
	}, exampledb.Start(worker.Run, relay.Run)
}

// A bill is charged, and ends when it is paid or when anything fails.
func ExampleNewProcess() {
	type Bill struct{ Cents int }
	type Event struct {
		Bill  string
		Cents int
	}
	byBill := func(e Event) string { return e.Bill }

	db, remove := exampledb.Open()
	defer remove()
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	exampledb.Check(err)

	billing, err := saga.NewProcess(worker, "billing", []saga.Route[Bill]{
		saga.StartOn("meter.read", byBill, func(_ context.Context, t *saga.Turn[Bill], e Event) error {
			t.State.Cents = e.Cents
			t.Send(onceward.Message{Topic: "payment.charge", Key: t.Key})
			return nil
		}),
		saga.On("payment.taken", byBill, func(_ context.Context, t *saga.Turn[Bill], e Event) error {
			if e.Cents != t.State.Cents {
				return errors.New("the wrong amount was paid")
			}
			t.Send(onceward.Message{Topic: "bill.paid", Key: t.Key})
			t.Complete()
			return nil
		}),
	}, saga.ProcessConfig[Bill]{
		OnError: func(_ context.Context, t *saga.Turn[Bill], _ error) error {
			t.Send(onceward.Message{Topic: "bill.failed", Key: t.Key})
			t.Complete()
			return nil
		},
	})
	exampledb.Check(err)
	next, stop := runAndPrint(db, worker)
	defer stop()

	for _, m := range []onceward.Message{
		{ID: "1", Topic: "meter.read", Payload: []byte(`{"Bill": "may", "Cents": 900}`)},
		{ID: "2", Topic: "payment.taken", Payload: []byte(`{"Bill": "may", "Cents": 900}`)},
		{ID: "3", Topic: "meter.read", Payload: []byte(`{"Bill": "june", "Cents": 700}`)},
		{ID: "4", Topic: "payment.taken", Payload: []byte(`{"Bill": "june", "Cents": 70}`)},
	} {
		exampledb.Check(billing.Handle(context.Background(), m))
		next()
	}
	// Output:
	// payment.charge may
	// bill.paid may
	// payment.charge june
	// bill.failed june
}

// A time-out can request another. An order that is not signed for gets a
// reminder, and is given up after a second wait.
func ExampleTurn_RequestTimeout() {
	const wait = 10 * time.Millisecond // an hour, in real life
	type Order struct{ Signed bool }
	type Patience struct{ RemindersLeft int }
	byOrder := func(payload []byte) string { return string(payload) }

	db, remove := exampledb.Open()
	defer remove()
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	exampledb.Check(err)

	orders, err := saga.NewProcess(worker, "signature", []saga.Route[Order]{
		saga.StartOn("order.placed", byOrder, func(_ context.Context, t *saga.Turn[Order], _ []byte) error {
			t.RequestTimeout("unsigned", wait, Patience{RemindersLeft: 1})
			return nil
		}),
		saga.On("order.signed", byOrder, func(_ context.Context, t *saga.Turn[Order], _ []byte) error {
			t.State.Signed = true
			return nil
		}),
		saga.OnTimeout("unsigned", func(_ context.Context, t *saga.Turn[Order], p Patience) error {
			switch {
			case t.State.Signed:
				t.Complete()
			case p.RemindersLeft > 0:
				t.Send(onceward.Message{Topic: "order.reminder", Key: t.Key})
				t.RequestTimeout("unsigned", wait, Patience{RemindersLeft: p.RemindersLeft - 1})
			default:
				t.Send(onceward.Message{Topic: "order.abandoned", Key: t.Key})
				t.Complete()
			}
			return nil
		}),
	}, saga.ProcessConfig[Order]{})
	exampledb.Check(err)
	next, stop := runAndPrint(db, worker)
	defer stop()

	exampledb.Check(orders.Handle(context.Background(), onceward.Message{ID: "1", Topic: "order.placed", Payload: []byte("order-7")}))
	next()
	next()
	// Output:
	// order.reminder order-7
	// order.abandoned order-7
}

// A confirmation link that is clicked after it has expired starts a new
// registration. One that is clicked again after it has worked is ignored.
func ExampleTurn_Start() {
	const firstLife = 10 * time.Millisecond // to spare the example a day's wait
	type Registration struct{ Confirmed bool }
	byUser := func(payload []byte) string { return string(payload) }
	invite := func(t *saga.Turn[Registration], life time.Duration) {
		t.Send(onceward.Message{Topic: "email.link", Key: t.Key})
		t.RequestTimeout("expiry", life, nil)
	}

	db, remove := exampledb.Open()
	defer remove()
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	exampledb.Check(err)

	registrations, err := saga.NewProcess(worker, "registration", []saga.Route[Registration]{
		saga.StartOn("user.signed-up", byUser, func(_ context.Context, t *saga.Turn[Registration], _ []byte) error {
			invite(t, firstLife)
			return nil
		}),
		saga.On("link.clicked", byUser, func(_ context.Context, t *saga.Turn[Registration], _ []byte) error {
			t.State.Confirmed = true
			t.Send(onceward.Message{Topic: "user.registered", Key: t.Key})
			t.Complete()
			return nil
		}),
		saga.OnTimeout("expiry", func(_ context.Context, t *saga.Turn[Registration], _ struct{}) error {
			t.Send(onceward.Message{Topic: "link.expired", Key: t.Key})
			t.Complete()
			return nil
		}),
	}, saga.ProcessConfig[Registration]{
		OnNotFound: func(_ context.Context, t *saga.Turn[Registration], why saga.NotFound[Registration]) error {
			if why.Completed && !why.Timeout && !why.Final.Confirmed {
				t.Start()
				invite(t, 24*time.Hour)
			}
			return nil
		},
	})
	exampledb.Check(err)
	next, stop := runAndPrint(db, worker)
	defer stop()
	receive := func(id, topic string) {
		exampledb.Check(registrations.Handle(context.Background(), onceward.Message{ID: id, Topic: topic, Payload: []byte("user-1")}))
	}

	receive("1", "user.signed-up")
	next()
	next()
	receive("2", "link.clicked") // too late
	next()
	receive("3", "link.clicked")
	next()
	receive("4", "link.clicked")

	instance, state, err := registrations.Get(context.Background(), "user-1")
	exampledb.Check(err)
	fmt.Printf("%s %+v\n", instance.Status, state)
	// Output:
	// email.link user-1
	// link.expired user-1
	// email.link user-1
	// user.registered user-1
	// done {Confirmed:true}
}
