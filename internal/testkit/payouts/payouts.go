// Package payouts is a service whose sagas wait, for the tests of the operator's tools.
package payouts

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// Deadline is how long a payout waits for its approval before it is stuck.
const Deadline = 48 * time.Hour

// Payout is the state of a saga "payout". It skips the step review, awaits an approval,
// runs three branches, and then has a child "leg" for each of Legs.
type Payout struct {
	Key     string
	CoolOff time.Duration // how long a branch sleeps
	Legs    int
	Closed  bool // the last leg is stuck until the service is fixed
}

type decision struct{ OK bool }

var approval = saga.NewSignal[decision]("approval")

// Service runs payouts, and the process "escrow". Its hook for unused approvals always fails.
type Service struct {
	Fixed  atomic.Bool
	t      testing.TB
	db     *testdb.DB
	payout *saga.Saga[Payout, testdb.Tx]
	escrow *saga.Process[Payout]
	Stop   func()
}

// Open runs a service on db until the test ends.
func Open(t testing.TB, db *testdb.DB) *Service {
	t.Helper()
	s := &Service{t: t, db: db}
	worker, err := saga.NewWorker(s.db.Store, saga.WorkerConfig{PollInterval: 20 * time.Millisecond})
	require.NoError(t, err)
	fine, never := saga.Call(func(context.Context, string, *Payout) error { return nil }), func(Payout) bool { return false }
	leg, err := saga.New(worker, "leg", []saga.Step[Payout]{
		{Name: "debit", Do: fine, PointOfNoReturn: true},
		{Name: "credit", Do: saga.Call(func(_ context.Context, _ string, p *Payout) error {
			if p.Closed && !s.Fixed.Load() {
				return onceward.Permanent(errors.New("the account is closed"))
			}
			return nil
		})},
	}, saga.Config{})
	require.NoError(t, err)
	s.payout, err = saga.New(worker, "payout", []saga.Step[Payout]{
		{Name: "reserve", Do: fine, Undo: fine},
		{Name: "review", Do: fine, When: never},
		{Name: "approve", Do: saga.Await[Payout](approval, Deadline, nil), AfterDeadline: saga.ThenPark},
		{Name: "check", Do: saga.Parallel(
			saga.Step[Payout]{Name: "fraud", Do: fine},
			saga.Step[Payout]{Name: "audit", Do: fine, When: never},
			saga.Step[Payout]{Name: "cool-off", Do: saga.Sleep(func(p Payout) time.Duration { return p.CoolOff })})},
		{Name: "pay", Do: saga.Children(leg, legs, nil)},
	}, saga.Config{})
	require.NoError(t, err)
	require.NoError(t, saga.OnUnused(s.payout, approval, func(context.Context, testdb.Tx, string, Payout, decision) ([]onceward.Message, error) {
		return nil, onceward.Permanent(errors.New("nobody to tell"))
	}))

	key := func(p Payout) string { return p.Key }
	s.escrow, err = saga.NewProcess(worker, "escrow", []saga.Route[Payout]{
		saga.StartOn("escrow.paid", key, func(_ context.Context, turn *saga.Turn[Payout], p Payout) error {
			turn.RequestTimeout("release", 1000*time.Hour, p)
			return nil
		}),
		saga.OnTimeout("release", func(context.Context, *saga.Turn[Payout], Payout) error { return nil }),
	}, saga.ProcessConfig[Payout]{})
	require.NoError(t, err)
	s.Stop = testdb.Start(t, worker.Run)
	return s
}

func legs(p Payout) map[string]Payout {
	all := map[string]Payout{}
	for i := 1; i <= p.Legs; i++ {
		all[fmt.Sprintf("%s-leg-%03d", p.Key, i)] = Payout{Closed: p.Closed && i == p.Legs}
	}
	return all
}

// request makes one whose correlation id is "for-KEY".
func (s *Service) request(operation, key string, do func(context.Context, testdb.Tx) error) {
	s.t.Helper()
	requests, err := idempotency.NewAtomic[int](s.db.Store, operation, idempotency.Config{})
	require.NoError(s.t, err)
	_, err = requests.Do(onceward.WithOrigin(s.t.Context(), onceward.Origin{CorrelationID: "for-" + key}),
		idempotency.Request{Scope: "s", Key: key, Fingerprint: idempotency.FingerprintOf()},
		func(ctx context.Context, tx testdb.Tx) (int, []onceward.Message, error) { return 0, nil, do(ctx, tx) })
	require.NoError(s.t, err)
}

// Start starts a payout by the request "start-KEY", and returns its id once it awaits approval.
func (s *Service) Start(p Payout) (id string) {
	s.t.Helper()
	s.request("payout.create", "start-"+p.Key, func(ctx context.Context, tx testdb.Tx) (err error) {
		id, err = s.payout.StartTx(ctx, tx, p.Key, p)
		return err
	})
	s.Reaches(id, saga.StatusWaiting, "approve")
	return id
}

// Approve sends a payout an approval, by a request whose key is also the signal's id.
func (s *Service) Approve(key, request string) {
	s.t.Helper()
	s.request("payout.approve", request, func(ctx context.Context, tx testdb.Tx) error {
		return s.payout.SignalTx(ctx, tx, key, approval.With(request, decision{true}))
	})
}

// Pay gives a key's escrow a message, and returns the escrow's id.
func (s *Service) Pay(key, messageID, correlationID string) (id string) {
	s.t.Helper()
	require.NoError(s.t, s.escrow.Handle(s.t.Context(), onceward.Message{
		ID: messageID, Topic: "escrow.paid", Payload: fmt.Appendf(nil, `{"Key":%q}`, key), Origin: onceward.Origin{CorrelationID: correlationID},
	}))
	instance, _, err := s.escrow.Get(s.t.Context(), key)
	require.NoError(s.t, err)
	return instance.ID
}

// Reaches waits until the saga with an id has a status at a step, and no payout has anything to do.
func (s *Service) Reaches(id string, status saga.Status, step string) {
	s.t.Helper()
	s.db.AwaitInt(s.t, 1, `SELECT count(*) FROM {sagas} WHERE id = $1 AND status = $2 AND step = $3
		AND NOT EXISTS (SELECT 1 FROM {saga_wakes}) AND NOT EXISTS (SELECT 1 FROM {saga_timeouts} WHERE fires_at <= {now})
		AND NOT EXISTS (SELECT 1 FROM {sagas} WHERE flow <> '' AND (owner <> '' OR due_at <= {after 31536000000000000}))`, id, string(status), step)
}
