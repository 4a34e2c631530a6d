package main

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/test/torture/books"
)

const (
	topicPlaced   = "reservation.placed"
	topicAsked    = "reservation.asked"
	topicApproved = "reservation.approved"
	topicEnded    = "reservation.ended." // and the step that ends it
)

// serveReservations holds money, and then a process captures it if it is
// approved in time, or else releases it.
func (l *ledger) serveReservations() {
	l.serveInOneCommit(books.Reservations, books.Hold, topicPlaced)

	type turn = saga.Turn[books.Request]
	key := func(r books.Request) string { return r.Key }
	end := func(step books.Step) func(context.Context, *turn, books.Request) error {
		return func(_ context.Context, t *turn, _ books.Request) error {
			t.Send(message(topicEnded+string(step), "", t.State))
			t.Complete()
			return nil
		}
	}
	process := books.Must(saga.NewProcess(l.worker, "reservation", []saga.Route[books.Request]{
		saga.StartOn(topicPlaced, key, func(_ context.Context, t *turn, r books.Request) error {
			t.State = r
			t.Send(message(topicAsked, "", r))
			t.RequestTimeout("answer", leaseTime, r)
			return nil
		}),
		saga.On(topicApproved, key, end(books.Capture)),
		saga.OnTimeout("answer", end(books.Release)),
	}, saga.ProcessConfig[books.Request]{Backoff: quickly, Concurrency: 4}))
	l.subscribe("reservations", 4, process.Handle, process.Topics()...)

	// A flush of Redis lets this run again, so its message's id is stable.
	leases := books.Must(redisstore.New(l.redis, redisstore.Config{Prefix: l.Name + ":marks:"}))
	approvals := books.Must(dedup.NewLeasedConsumer(leases, "approvals", func(ctx context.Context, m onceward.Message) error {
		var r books.Request
		if err := json.Unmarshal(m.Payload, &r); err != nil || r.Doomed {
			return err
		}
		return l.broker.Publish(ctx, onceward.Message{ID: m.ID + "/approved", Topic: topicApproved, Payload: m.Payload})
	}, consumerConfig))
	start(approvals.Run)
	l.subscribe("approvals", 4, approvals.Handle, topicAsked)

	endings := books.Must(dedup.NewConsumer(l.db, "endings", func(ctx context.Context, tx pgx.Tx, m onceward.Message) error {
		var r books.Request
		if err := json.Unmarshal(m.Payload, &r); err != nil {
			return err
		}
		_, msgs, err := l.post(ctx, tx, r, books.Step(strings.TrimPrefix(m.Topic, topicEnded)))
		if err != nil {
			return err
		}
		return outbox.New(l.db).Enqueue(ctx, tx, msgs...)
	}, consumerConfig))
	start(endings.Run)
	l.subscribe("endings", 4, endings.Handle, topicEnded+"*")
}
