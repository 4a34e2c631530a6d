package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/dbos-inc/dbos-transact-golang/dbos"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/saga"
)

// Each saga has a random key, and counts its steps for its caller to check.
const sagaSteps = 5

func checkSteps(n int, err error) error {
	if err == nil && n != sagaSteps {
		return fmt.Errorf("a saga ran %d steps", n)
	}
	return err
}

func oncewardSaga(ctx context.Context, s *site) (trial, error) {
	db, err := s.store(ctx, s.pool)
	if err != nil {
		return nil, err
	}
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	if err != nil {
		return nil, err
	}
	steps := make([]saga.Step[int], sagaSteps)
	for i := range steps {
		steps[i] = saga.Step[int]{Name: fmt.Sprint("step", i), Do: saga.Call(func(_ context.Context, _ string, n *int) error {
			*n++
			return nil
		})}
	}
	five, err := saga.New(worker, "five", steps, saga.Config{})
	s.start(ctx, worker.Run)
	return warmed(s, 800, "onceward_sagas WHERE status = 'done'", func(ctx context.Context, _ int) error {
		return checkSteps(five.Do(ctx, rand.Text(), 0))
	}), err
}

func dbosFive(ctx dbos.Context, n int) (_ int, err error) {
	for i := 0; i < sagaSteps && err == nil; i++ {
		before := n
		n, err = dbos.RunAsStep(ctx, func(context.Context) (int, error) { return before + 1, nil })
	}
	return n, err
}

func openDBOS(ctx context.Context, s *site) (dbos.Context, error) {
	// DBOS closes the pool that it is given.
	pool, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	app, err := dbos.NewContext(ctx, dbos.Config{AppName: "bench", SystemDBPool: pool, DatabaseSchema: s.schema, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	s.cleanUp(func() { _ = dbos.Shutdown(app, 5*time.Second) })
	return app, nil
}

func dbosSaga(ctx context.Context, s *site) (trial, error) {
	app, err := openDBOS(ctx, s)
	if err != nil {
		return nil, err
	}
	dbos.RegisterWorkflow(app, dbosFive)
	return warmed(s, 160, "workflow_status WHERE status = 'SUCCESS'", func(context.Context, int) error {
		handle, err := dbos.RunWorkflow(app, dbosFive, 0, dbos.WithWorkflowID(rand.Text()))
		if err != nil {
			return err
		}
		return checkSteps(handle.GetResult())
	}), dbos.Launch(app)
}

// oncewardProcess starts a message-driven saga with each message, which then waits a day.
func oncewardProcess(ctx context.Context, s *site) (trial, error) {
	db, err := s.store(ctx, s.pool)
	if err != nil {
		return nil, err
	}
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	if err != nil {
		return nil, err
	}
	process, err := saga.NewProcess(worker, "waiter", []saga.Route[int]{
		saga.StartOn(topic, func(key []byte) string { return string(key) }, func(_ context.Context, t *saga.Turn[int], _ []byte) error {
			t.State = 1
			t.RequestTimeout("day", 24*time.Hour, 0)
			return nil
		}),
		saga.OnTimeout("day", func(context.Context, *saga.Turn[int], int) error { return errors.New("a time-out fired early") }),
	}, saga.ProcessConfig[int]{})
	s.start(ctx, worker.Run)
	return warmed(s, 600, "onceward_saga_history", func(ctx context.Context, i int) error {
		m := delivered(i)
		return process.Handle(ctx, onceward.Message{ID: m.ID, Topic: topic, Payload: []byte(rand.Text()), Origin: m.Origin})
	}), err
}
