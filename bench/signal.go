package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"runtime"
	"time"

	"github.com/dbos-inc/dbos-transact-golang/dbos"

	"github.com/onceward/onceward/saga"
)

// Each caller starts a saga, sends it a number, and waits to get that back.
func checkEcho(sent, got int, err error) error {
	if err == nil && got != sent {
		return fmt.Errorf("a saga was sent %d, and returned %d", sent, got)
	}
	return err
}

func oncewardSignal(ctx context.Context, s *site) (trial, error) {
	db, err := s.store(ctx, s.pool)
	if err != nil {
		return nil, err
	}
	worker, err := saga.NewWorker(db, saga.WorkerConfig{})
	if err != nil {
		return nil, err
	}
	number := saga.NewSignal[int]("number")
	echo, err := saga.New(worker, "echo", []saga.Step[int]{{Name: "listen", Do: saga.Await(number, 24*time.Hour, func(_ context.Context, state *int, n int) error {
		*state = n
		return nil
	})}}, saga.Config{})
	s.start(ctx, worker.Run)
	timed := warmed(s, 600, "onceward_sagas WHERE status = 'done'", func(ctx context.Context, i int) error {
		key := rand.Text()
		if _, err := echo.Start(ctx, key, 0); err != nil {
			return err
		}
		if err := echo.Signal(ctx, key, number.With(key, i+1)); err != nil {
			return err
		}
		got, err := echo.Wait(ctx, key)
		return checkEcho(i+1, got, err)
	})
	return timed, err
}

// withHeap adds to a trial the memory that the whole process keeps after it.
func withHeap(open opener) opener {
	return func(ctx context.Context, s *site) (trial, error) {
		timed, err := open(ctx, s)
		return func(ctx context.Context) (sample, error) {
			got, err := timed(ctx)
			if err != nil {
				return got, err
			}
			runtime.GC()
			var m runtime.MemStats
			runtime.ReadMemStats(&m)
			got.notes["heap_mb"], got.notes["goroutines"] = float64(m.HeapAlloc)/1e6, float64(runtime.NumGoroutine())
			return got, nil
		}, err
	}
}

func dbosEcho(ctx dbos.Context, _ int) (int, error) {
	return dbos.Recv[int](ctx, "number", 24*time.Hour)
}

func dbosSignal(ctx context.Context, s *site) (trial, error) {
	app, err := openDBOS(ctx, s)
	if err != nil {
		return nil, err
	}
	dbos.RegisterWorkflow(app, dbosEcho)
	return warmed(s, 200, "workflow_status WHERE status = 'SUCCESS'", func(_ context.Context, i int) error {
		id := rand.Text()
		handle, err := dbos.RunWorkflow(app, dbosEcho, 0, dbos.WithWorkflowID(id))
		if err != nil {
			return err
		}
		if err := dbos.Send(app, id, i+1, "number"); err != nil {
			return err
		}
		got, err := handle.GetResult()
		return checkEcho(i+1, got, err)
	}), dbos.Launch(app)
}
