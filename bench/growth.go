package main

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const million = 1_000_000

func growthScenarios() []scenario {
	return []scenario{
		{name: "backlog", unit: "per_s", rounds: 9, targets: []target{{"1,000,000", 0.8, []string{"100,000"}}}, subjects: []subject{
			{"100,000", longDrain(100_000)},
			{"1,000,000", longDrain(million)},
		}},
		crowded("stored-keys", oncewardCreate, storedKeys),
		crowded("stored-marks", oncewardDedup, storedMarks),
		crowded("delayed", drainRate(openOnceward, 1000), delayedMessages),
		crowded("waiting-sagas", oncewardProcess, waitingSagas, waitingTimeouts),
		crowded("saga-among-waiting", oncewardSaga, waitingSagas, waitingTimeouts),
		crowded("signal-among-waiting", withHeap(oncewardSignal), awaitingSagas, awaitingHistory),
		besideBlocked("blocked", 0),
		besideBlocked("blocked-retried", 101),
		{name: "open-transaction", unit: "per_s", rounds: 1, subjects: []subject{{"onceward", underOpenTransaction}}},
		{name: "relays", unit: "per_s", rounds: 3, targets: []target{{"four", 1, []string{"one"}}}, subjects: []subject{
			{"one", manyRelays(1)},
			{"four", manyRelays(4)},
		}},
		{name: "latency-apart", unit: "ms", rounds: 3, subjects: []subject{
			{"own-tx", latency(inOwnTransaction)},
			{"process", latencyAcrossProcesses},
		}},
		observed("observed-create", 4, oncewardCreate),
		observed("observed-drain", 0, drainRate(openOnceward, 0)),
	}
}

// longDrain runs the relay in a process of its own, to measure its memory.
func longDrain(n int) opener {
	return func(ctx context.Context, s *site) (trial, error) {
		q, err := openOnceward(ctx, s)
		return func(ctx context.Context) (sample, error) {
			if err := q.fill(ctx, s, s.scaled(n), 0); err != nil {
				return sample{}, err
			}
			wait, err := s.startChild(ctx, s.scaled(n), false)
			if err != nil {
				return sample{}, err
			}
			report, err := wait()
			return sample{report.Rate, map[string]float64{"peak_mb": report.PeakMB}}, errors.Join(err, s.expect(ctx, q.table, 0))
		}, err
	}
}

// stock is a table, and SQL that puts $1 rows in it as the library would have.
// Keys are random, and ids are those of earlier times.
type stock struct{ table, columns, values string }

const (
	randomKey = `upper(substr(md5(i::text), 1, 26))`
	earlierID = `'00' || lpad(i::text, 24, '0')`
	nextDay   = `now() + interval '1 day' + i * interval '1 ms'`
)

var (
	storedKeys = stock{"onceward_idempotency",
		"created_at, expires_at, key, scope, operation, state, owner, correlation_id, fingerprint, result",
		`now(), ` + nextDay + `, ` + randomKey + `, 'tenant', 'order.place', 'done', '', ` + earlierID + `, sha256(i::text::bytea), '{"ID":"ord_00000000000000000000000000"}'`}
	storedMarks = stock{"onceward_dedup_marks",
		"marked_at, expires_at, attempts, id, consumer_group, state, topic, correlation_id",
		`now(), ` + nextDay + `, 1, ` + earlierID + `, 'views', 'done', 'order.placed', ` + earlierID}
	delayedMessages = stock{"onceward_outbox_held",
		"seq, created_at, shard, id, topic, key, correlation_id, envelope, payload, state, due_at",
		`nextval('onceward_outbox_seq'), now(), i % 64, ` + earlierID + `, 'order.placed', (i % 1000)::text, ` + earlierID + `, '', repeat('x', 256)::bytea, 'delayed', ` + nextDay}
	waitingSagas = stock{"onceward_sagas",
		"created_at, updated_at, id, kind, key, status, owner, plan, step, correlation_id, fingerprint, envelope, state",
		`now(), now(), ` + earlierID + `, 'waiter', ` + randomKey + `, 'waiting', '', '', '', ` + earlierID + `, '', '', '1'`}
	awaitingSagas = stock{"onceward_sagas",
		"created_at, updated_at, waits_since, waits_until, due_at, listening, id, kind, key, status, owner, plan, step, correlation_id, fingerprint, envelope, state, flow",
		`now(), now(), now(), ` + nextDay + `, ` + nextDay + ` + interval '365000 days', true, ` + earlierID + `, 'echo', ` + randomKey + `, 'waiting', '', 'listen', 'listen', ` +
			earlierID + `, sha256('0'), '', '0', '{"shapes":{"listen":{"signal":"number"}},"phase":{"begun":true}}'`}
	awaitingHistory = stock{"onceward_saga_history", "at, saga_id, event, step", `now(), ` + earlierID + `, 'waiting', 'listen'`}
	waitingTimeouts = stock{"onceward_saga_timeouts",
		"fires_at, due_at, id, saga_id, kind, key, name, correlation_id, envelope, payload",
		nextDay + `, ` + nextDay + `, ` + earlierID + `, ` + earlierID + `, 'waiter', ` + randomKey + `, 'day', ` + earlierID + `, '', '0'`}
)

// crowded compares a hot path on tables that start empty and with a million rows.
func crowded(name string, open opener, stocks ...stock) scenario {
	full := func(ctx context.Context, s *site) (trial, error) {
		if _, err := s.store(ctx, s.pool); err != nil {
			return nil, err
		}
		for _, st := range stocks {
			err := s.exec(ctx, fmt.Sprintf("INSERT INTO %s (%s) SELECT %s FROM generate_series(1, %d) i", st.table, st.columns, st.values, s.scaled(million)),
				"VACUUM ANALYZE "+st.table) // or autovacuum would, in the middle of a trial
			if err != nil {
				return nil, err
			}
		}
		return open(ctx, s)
	}
	return scenario{
		name: name, unit: "per_s", brief: 3, targets: []target{{"million", 0.8, []string{"empty"}}},
		subjects: []subject{{"million", full}, {"empty", open}},
	}
}

// underOpenTransaction sends 5,000 messages a second for a minute, while a
// transaction that has written keeps every deleted row from being cleaned up.
func underOpenTransaction(ctx context.Context, s *site) (trial, error) {
	q, err := openOnceward(ctx, s)
	return func(ctx context.Context) (sample, error) {
		old, err := s.pool.Begin(ctx)
		if err != nil {
			return sample{}, err
		}
		defer old.Rollback(ctx) //nolint:errcheck // it is only there to be open
		if err := insertOrder(ctx, old, 1); err != nil {
			return sample{}, err
		}
		const each = 10
		commits := s.scaled(30_000)
		t, watch := newTally(commits*each, 0), startWatch()
		stop := s.start(ctx, func(ctx context.Context) error { return q.relay(ctx, destination{deliver: t.deliver}) })
		sent, err := q.send(ctx, commits, each, 2*time.Millisecond)
		if err == nil {
			err = t.wait(ctx)
		}
		got, arrived, late := watch.rate(len(sent)), t.times(), len(sent)*5/6
		last := delays(sent[late:], arrived[late:])
		got.notes = map[string]float64{"last_sixth_median_ms": last.value, "last_sixth_p99_ms": last.notes["p99_ms"]}
		return got, errors.Join(err, stop(), t.err())
	}, errors.Join(err, s.exec(ctx, ordersTable))
}

// manyRelays drains a backlog over 1,000 keys. Each relay has a pool of its own.
func manyRelays(n int) opener {
	return func(ctx context.Context, s *site) (trial, error) {
		relays := make([]queue, n)
		for i := range relays {
			pool, err := s.connect(ctx)
			if err != nil {
				return nil, err
			}
			if relays[i], err = oncewardOn(ctx, s, pool); err != nil {
				return nil, err
			}
		}
		return func(ctx context.Context) (sample, error) {
			t := newTally(s.scaled(500_000), 1000)
			if err := relays[0].fill(ctx, s, len(t.arrivals), t.keys); err != nil {
				return sample{}, err
			}
			return drain(ctx, s, t, destination{deliver: t.deliver}, relays...)
		}, nil
	}
}

// inOwnTransaction enqueues where the library cannot see the commit.
func inOwnTransaction(ctx context.Context, s *site) (queue, error) {
	q, err := openOnceward(ctx, s)
	q.transact = s.plainTransact
	return q, err
}

func latencyAcrossProcesses(ctx context.Context, s *site) (trial, error) {
	q, err := openOnceward(ctx, s)
	return func(ctx context.Context) (sample, error) {
		n := s.scaled(600)
		wait, err := s.startChild(ctx, n, true)
		if err != nil {
			return sample{}, err
		}
		sent, err := q.send(ctx, n, 1, latencyInterval)
		if err != nil {
			return sample{}, err
		}
		report, err := wait()
		if err != nil {
			return sample{}, err
		}
		return delays(sent, report.Arrivals), nil
	}, err
}
