package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

const (
	noisyBacklog = 100_000
	noisyTopic   = "report.requested"
	slowCall     = time.Second

	healthyItems    = 800
	healthyKeys     = 100
	healthyInterval = 10 * time.Millisecond

	// healthyPatience is how long after the last item is sent a starved run ends.
	healthyPatience = 15 * time.Second

	// defaultPool is pgx's, on a machine with up to four cores.
	defaultPool = 4

	effectsTable = `CREATE TABLE effects (n integer NOT NULL, unix_ns bigint NOT NULL)`
)

// noise is a backlog of messages or sagas, whose code hangs or else is slow.
type noise struct{ Sagas, Hangs bool }

// noisyScenario times steady healthy work beside each kind of noise.
func noisyScenario() scenario {
	return scenario{
		name: "noisy", unit: "ms", statistic: "P99", rounds: 1,
		ceilings: []ceiling{{"p99_ms", 1000}, {"peak_mb", 100}},
		subjects: []subject{
			{"hung-topic", noise{Hangs: true}.open},
			{"slow-topic", noise{}.open},
			{"hung-kind", noise{Sagas: true, Hangs: true}.open},
			{"slow-kind", noise{Sagas: true}.open},
		},
	}
}

// sender enqueues or starts the ith healthy item.
type sender func(ctx context.Context, i int) error

func (n noise) open(ctx context.Context, s *site) (trial, error) {
	db, err := s.store(ctx, s.pool)
	if err != nil {
		return nil, err
	}
	load := loadNoisyTopic
	if n.Sagas {
		load = n.loadKind
	}
	send, err := load(ctx, s, db)
	return func(ctx context.Context) (sample, error) {
		wait, err := s.spawn(ctx, childJob{Noise: &n})
		if err != nil {
			return sample{}, err
		}
		// Any fewer would be through before the noise has taken hold.
		sent := make([]int64, max(healthyItems/2, s.scaled(healthyItems)))
		err = pace(ctx, len(sent), healthyInterval, func(ctx context.Context, i int) error {
			sent[i] = time.Now().UnixNano()
			return send(ctx, i)
		})
		if err != nil {
			return sample{}, err
		}
		took, err := awaitEffects(ctx, s, sent)
		report, ended := wait()
		if err := errors.Join(err, ended); err != nil {
			return sample{}, err
		}
		if report.NoisyCalls == 0 {
			return sample{}, errors.New("none of the noisy work ran")
		}
		p99 := percentile(took, 99)
		return sample{p99, map[string]float64{
			"p50_ms": percentile(took, 50), "p99_ms": p99, "max_ms": percentile(took, 100),
			"peak_mb": report.PeakMB, "noisy_calls": float64(report.NoisyCalls),
		}}, nil
	}, errors.Join(err, s.exec(ctx, effectsTable))
}

func loadNoisyTopic(ctx context.Context, s *site, db *store.DB[pgx.Tx]) (sender, error) {
	box := outbox.New(db)
	noisy := queue{table: "onceward_outbox", enqueue: func(ctx context.Context, tx pgx.Tx, from, to, _ int) error {
		msgs := make([]onceward.Message, to-from)
		for i := range msgs {
			msgs[i] = onceward.Message{Topic: noisyTopic, Key: fmt.Sprint("noisy-", from+i), Payload: payload(from + i)}
		}
		return box.Enqueue(ctx, tx, msgs...)
	}}
	return func(ctx context.Context, i int) error {
		return db.InTx(ctx, func(ctx context.Context, tx pgx.Tx) error {
			return box.Enqueue(ctx, tx, onceward.Message{Topic: topic, Key: strconv.Itoa(i % healthyKeys), Payload: payload(i)})
		})
	}, noisy.fill(ctx, s, s.scaled(noisyBacklog), 0)
}

// loadKind starts one noisy saga and copies its row, since starting them all
// would take longer than the trial.
func (n noise) loadKind(ctx context.Context, s *site, db *store.DB[pgx.Tx]) (sender, error) {
	k, err := n.defineKinds(db, new(atomic.Int64))
	if err != nil {
		return nil, err
	}
	if _, err := k.noisy.Start(ctx, "first", 0); err != nil {
		return nil, err
	}
	copies := fmt.Sprintf(`INSERT INTO onceward_sagas SELECT c.* FROM onceward_sagas s, generate_series(2, %d) i,
		jsonb_populate_record(s, jsonb_build_object('id', %s, 'key', %s)) c`, s.scaled(noisyBacklog), earlierID, randomKey)
	return func(ctx context.Context, i int) error {
		_, err := k.healthy.Start(ctx, strconv.Itoa(i), i)
		return err
	}, s.exec(ctx, copies, "ANALYZE onceward_sagas")
}

// awaitEffects returns how long each item took, and fails unless each took effect once.
func awaitEffects(ctx context.Context, s *site, sent []int64) ([]time.Duration, error) {
	type effect struct{ N, At int64 }
	for began := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		rows, _ := s.pool.Query(ctx, `SELECT n, unix_ns FROM effects ORDER BY n`)
		effects, err := pgx.CollectRows(rows, pgx.RowToStructByPos[effect])
		if err != nil {
			return nil, err
		}
		if len(effects) < len(sent) {
			if time.Since(began) > healthyPatience {
				return nil, fmt.Errorf("only %d of %d healthy items had arrived %v after the last was sent", len(effects), len(sent), healthyPatience)
			}
			continue
		}
		took := make([]time.Duration, len(sent))
		for i, e := range effects {
			if e.N != int64(i) {
				return nil, fmt.Errorf("item %d arrived twice", e.N)
			}
			took[i] = time.Duration(e.At - sent[i])
		}
		return took, nil
	}
}

// serve is the child: a relay or a worker, which reports when its input closes.
// It does not shut down, which would only wait for the noise.
func (n noise) serve(ctx context.Context, s *site) error {
	config, err := s.poolConfig(defaultPool)
	if err != nil {
		return err
	}
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return err
	}
	db, err := s.store(ctx, pool)
	if err != nil {
		return err
	}
	var calls atomic.Int64
	run, err := n.part(db, &calls)
	if err != nil {
		return err
	}
	fmt.Println(true)
	s.start(ctx, run)
	if _, err := io.Copy(io.Discard, os.Stdin); err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(childReport{PeakMB: peakMB(), NoisyCalls: calls.Load()})
}

// part returns the Run of a relay or a worker that counts its noisy calls.
func (n noise) part(db *store.DB[pgx.Tx], calls *atomic.Int64) (func(context.Context) error, error) {
	if n.Sagas {
		k, err := n.defineKinds(db, calls)
		return k.worker.Run, err
	}
	healthy, err := dedup.NewConsumer(db, "healthy", func(ctx context.Context, tx pgx.Tx, m onceward.Message) error {
		return takeEffect(ctx, tx, numberIn(m.Payload))
	}, dedup.Config{})
	if err != nil {
		return nil, err
	}
	noisy := func(ctx context.Context, _ onceward.Message) error { return n.call(ctx, calls) }
	if !n.Hangs {
		slow, err := dedup.NewConsumer(db, "slow", func(ctx context.Context, _ pgx.Tx, _ onceward.Message) error {
			return n.call(ctx, calls)
		}, dedup.Config{})
		if err != nil {
			return nil, err
		}
		noisy = slow.Handle
	}
	var router onceward.Router
	router.Handle(topic, healthy.Handle)
	router.Handle(noisyTopic, noisy)
	relay, err := outbox.NewRelay(db, &router, outbox.RelayConfig{})
	return relay.Run, err
}

type noisyKinds struct {
	worker         *saga.Worker[pgx.Tx]
	healthy, noisy *saga.Saga[int, pgx.Tx]
}

func (n noise) defineKinds(db *store.DB[pgx.Tx], calls *atomic.Int64) (k noisyKinds, err error) {
	if k.worker, err = saga.NewWorker(db, saga.WorkerConfig{}); err != nil {
		return k, err
	}
	healthy := saga.InTx(func(ctx context.Context, tx pgx.Tx, i *int) ([]onceward.Message, error) {
		return nil, takeEffect(ctx, tx, *i)
	})
	noisy := saga.InTx(func(ctx context.Context, _ pgx.Tx, _ *int) ([]onceward.Message, error) {
		return nil, n.call(ctx, calls)
	})
	if n.Hangs {
		noisy = saga.Call(func(ctx context.Context, _ string, _ *int) error { return n.call(ctx, calls) })
	}
	if k.healthy, err = saga.New(k.worker, "healthy", []saga.Step[int]{{Name: "work", Do: healthy}}, saga.Config{}); err != nil {
		return k, err
	}
	k.noisy, err = saga.New(k.worker, "noisy", []saga.Step[int]{{Name: "work", Do: noisy}}, saga.Config{})
	return k, err
}

// call is the noisy code.
func (n noise) call(ctx context.Context, calls *atomic.Int64) error {
	calls.Add(1)
	var done <-chan time.Time
	if !n.Hangs {
		done = time.After(slowCall)
	}
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func takeEffect(ctx context.Context, tx pgx.Tx, i int) error {
	_, err := tx.Exec(ctx, `INSERT INTO effects VALUES ($1, $2)`, i, time.Now().UnixNano())
	return err
}
