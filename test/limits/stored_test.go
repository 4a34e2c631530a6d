package limits

import (
	"context"
	"database/sql"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
)

// encodingBudget allows for a value of ten times the limit, and for the copies
// that encoding/json makes before its size is known.
const encodingBudget = 7 * 10 * payloadLimit

func tenTimes(limit int) string { return strings.Repeat("x", 10*limit) }

func request(scope, key string) idempotency.Request {
	return idempotency.Request{Scope: scope, Key: key, Fingerprint: idempotency.FingerprintOf()}
}

func returning(result string) idempotency.Work[string, *sql.Tx] {
	return func(ctx context.Context, tx *sql.Tx) (string, []onceward.Message, error) {
		return result, nil, enter(ctx, tx)
	}
}

func (r rig) atomic(t *testing.T) *idempotency.Atomic[string, *sql.Tx] {
	op, err := idempotency.NewAtomic[string](r.db, "pay", idempotency.Config{LockTime: time.Hour})
	require.NoError(t, err)
	return op
}

func (r rig) saga(t *testing.T) *saga.Saga[string, *sql.Tx] {
	worker, err := saga.NewWorker(r.db, saga.WorkerConfig{})
	require.NoError(t, err)
	s, err := saga.New(worker, "order", []saga.Step[string]{
		{Name: "ship", Do: saga.Call(func(context.Context, string, *string) error { return nil })},
	}, saga.Config{})
	require.NoError(t, err)
	return s
}

func TestAnOversizedMessageOrKeyIsRefusedWithoutACopy(t *testing.T) {
	capped(t, 10*payloadLimit+24*mib, func(t *testing.T) {
		r, ctx, name := newRig(t), t.Context(), tenTimes(nameLimit)
		box, op, orders := outbox.New(r.db), r.atomic(t), r.saga(t)
		for _, tt := range []struct {
			field   string
			limit   int
			message onceward.Message
		}{
			{"message id", nameLimit, onceward.Message{Topic: "t", ID: name}},
			{"message topic", nameLimit, onceward.Message{Topic: name}},
			{"message key", nameLimit, onceward.Message{Topic: "t", Key: name}},
			{"message headers", headerLimit, onceward.Message{Topic: "t", Headers: map[string]string{"h": tenTimes(headerLimit)}}},
			{"message payload", payloadLimit, onceward.Message{Topic: "t", Payload: make([]byte, 10*payloadLimit)}},
		} {
			r.refuses(t, tt.field, tt.limit, func(tx *sql.Tx) error {
				return box.Enqueue(ctx, tx, onceward.Message{Topic: "fit"}, tt.message)
			})
			r.refuses(t, tt.field, tt.limit, func(tx *sql.Tx) error {
				_, err := box.EnqueueAfter(ctx, tx, time.Hour, tt.message)
				return err
			})
			r.refuses(t, tt.field, tt.limit, func(tx *sql.Tx) error {
				_, err := op.DoTx(ctx, tx, request("s", "k"), func(context.Context, *sql.Tx) (string, []onceward.Message, error) {
					return "", []onceward.Message{tt.message}, nil
				})
				return err
			})
		}
		for field, req := range map[string]idempotency.Request{"idempotency key": request("s", name), "scope": request(name, "k")} {
			r.refuses(t, field, nameLimit, func(tx *sql.Tx) error {
				_, err := op.DoTx(ctx, tx, req, returning(""))
				return err
			})
		}
		r.refuses(t, "saga key", nameLimit, func(tx *sql.Tx) error {
			_, err := orders.StartTx(ctx, tx, name, "")
			return err
		})
	})
}

func TestAnOversizedSagaStateIsRefused(t *testing.T) {
	capped(t, encodingBudget, func(t *testing.T) {
		r := newRig(t)
		orders := r.saga(t)
		r.refuses(t, "saga state", payloadLimit, func(tx *sql.Tx) error {
			_, err := orders.StartTx(t.Context(), tx, "k", tenTimes(payloadLimit))
			return err
		})
	})
}

func TestAnOversizedResultIsNotStoredAndItsWorkRunsOnce(t *testing.T) {
	capped(t, encodingBudget, func(t *testing.T) {
		r := newRig(t)
		op, work := r.atomic(t), returning(tenTimes(payloadLimit))
		first, err := op.Do(t.Context(), request("s", "k"), work)
		require.NoError(t, err)
		require.Equal(t, 10*payloadLimit, len(first.Value)) //nolint:testifylint // Len would print the value
		_, err = op.Do(t.Context(), request("s", "k"), work)
		require.ErrorIs(t, err, idempotency.ErrResultOmitted)
		require.Equal(t, 1, r.entries(t))
		require.Less(t, r.count(t, `SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`), payloadLimit)
	})
}

// A consumer has no caller to refuse, so it keeps the message for an operator.
func TestAConsumerParksAnOversizedMessageUnhandled(t *testing.T) {
	capped(t, 10*payloadLimit+24*mib, func(t *testing.T) {
		r := newRig(t)
		consumer, err := dedup.NewConsumer(r.db, "g", func(ctx context.Context, tx *sql.Tx, _ onceward.Message) error {
			return enter(ctx, tx)
		}, dedup.Config{})
		require.NoError(t, err)
		for _, tt := range []struct {
			field   string
			limit   int
			message onceward.Message
		}{
			{"message id", nameLimit, onceward.Message{ID: tenTimes(nameLimit), Topic: "t"}},
			{"message topic", nameLimit, onceward.Message{ID: "1", Topic: tenTimes(nameLimit)}},
			{"message payload", payloadLimit, onceward.Message{ID: "2", Topic: "t", Payload: make([]byte, 10*payloadLimit)}},
		} {
			require.NoError(t, consumer.Handle(t.Context(), tt.message))
			var cause string
			require.NoError(t, r.pool.QueryRowContext(t.Context(),
				`SELECT error FROM onceward_dedup_marks WHERE error LIKE ?`, "%"+tt.field+"%").Scan(&cause))
			requireNames(t, cause, tt.field, tt.limit)
		}
		require.Equal(t, 10*payloadLimit, r.count(t, `SELECT max(length(payload)) FROM onceward_dedup_parked`))
		require.Zero(t, r.entries(t))
	})
}
