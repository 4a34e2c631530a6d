package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
)

const (
	blockedMessages = 100_000
	blockedKeys     = 10
	blockedTopic    = "order.blocked"

	// retryWait is short, so that the relay is timed and not the default back-off.
	retryWait = 10 * time.Millisecond
)

// besideBlocked drains healthy messages over 1,000 keys, while others wait behind
// parked ones. Unless failEvery is zero, one healthy message in so many fails once.
//
// After each retry the relay reads again from the message that failed. So blocked
// messages that came before it are passed once, and those among them many times.
func besideBlocked(name string, failEvery int) scenario {
	none := []string{"none"}
	return scenario{name: name, unit: "per_s", rounds: 3, targets: []target{{"before", 0, none}, {"among", 0, none}}, subjects: []subject{
		{"none", blockedDrain(0, 0, failEvery)},
		{"before", blockedDrain(blockedMessages, 0, failEvery)},
		{"among", blockedDrain(0, blockedMessages, failEvery)},
	}}
}

// blockedDrain puts so many blocked messages before the healthy ones, and spreads
// so many among them.
func blockedDrain(before, among, failEvery int) opener {
	return func(ctx context.Context, s *site) (trial, error) {
		q, err := openOnceward(ctx, s)
		if err != nil {
			return nil, err
		}
		// Each message that is parked would be logged.
		db, err := pgxstore.New(s.pool, store.Config{Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			return nil, err
		}
		before, among, healthy := int(float64(before)*s.scale), int(float64(among)*s.scale), s.scaled(backlog)
		if before+among > 0 {
			if err := parkBlockedKeys(ctx, s, db); err != nil {
				return nil, err
			}
		}
		if err := db.InTx(ctx, func(ctx context.Context, tx pgx.Tx) error { return enqueueBlocked(ctx, db, tx, before) }); err != nil {
			return nil, err
		}
		mixed := q
		mixed.enqueue = func(ctx context.Context, tx pgx.Tx, from, to, keys int) error {
			return errors.Join(enqueueBlocked(ctx, db, tx, among*to/healthy-among*from/healthy), q.enqueue(ctx, tx, from, to, keys))
		}
		return func(ctx context.Context) (sample, error) {
			t := newTally(healthy, 1000)
			if err := errors.Join(mixed.fill(ctx, s, healthy, t.keys), s.exec(ctx, "ANALYZE onceward_outbox_held")); err != nil {
				return sample{}, err
			}
			got, err := drain(ctx, s, t, destination{deliver: failOnce(t, failEvery)}, q)
			return got, errors.Join(err, s.expect(ctx, q.table, before+among), s.expect(ctx, "onceward_outbox_held WHERE state <> 'parked'", 0))
		}, nil
	}
}

// enqueueBlocked writes messages that a tally reports as never sent, should one arrive.
func enqueueBlocked(ctx context.Context, db *store.DB[pgx.Tx], tx pgx.Tx, n int) error {
	const batch = 2000
	for from := 0; from < n; from += batch {
		msgs := make([]onceward.Message, min(batch, n-from))
		for i := range msgs {
			msgs[i] = onceward.Message{Topic: blockedTopic, Key: fmt.Sprint("blocked-", i%blockedKeys), Payload: payload(-1)}
		}
		if err := outbox.New(db).Enqueue(ctx, tx, msgs...); err != nil {
			return err
		}
	}
	return nil
}

// parkBlockedKeys has a relay park a first message of each blocked key.
func parkBlockedKeys(ctx context.Context, s *site, db *store.DB[pgx.Tx]) error {
	if err := db.InTx(ctx, func(ctx context.Context, tx pgx.Tx) error { return enqueueBlocked(ctx, db, tx, blockedKeys) }); err != nil {
		return err
	}
	running, stop := context.WithTimeout(ctx, time.Minute)
	defer stop()
	var refused atomic.Int64
	relay, err := outbox.NewRelay(db, onceward.Handler(func(context.Context, onceward.Message) error {
		if refused.Add(1) == blockedKeys {
			stop()
		}
		return onceward.Permanent(errors.New("refused"))
	}), outbox.RelayConfig{})
	if err != nil {
		return err
	}
	return errors.Join(relay.Run(running), s.expect(ctx, "onceward_outbox_held WHERE state = 'parked'", blockedKeys))
}

// failOnce is t's deliver, except that one message in every so many fails its first try.
func failOnce(t *tally, every int) deliver {
	if every == 0 {
		return t.deliver
	}
	failed := make([]atomic.Bool, len(t.arrivals))
	return func(ctx context.Context, payload []byte) error {
		if n := numberIn(payload); n >= 0 && n < len(failed) && n%every == 0 && !failed[n].Swap(true) {
			return onceward.RetryAfter(retryWait, errors.New("busy"))
		}
		return t.deliver(ctx, payload)
	}
}
