package idempotency

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/codec/exactjson"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/work/loop"
)

// operation is what the one-commit and leased forms share: checking a request,
// waiting, and turning answers into records and back.
type operation[T any] struct {
	hooks.Hooks
	name   string
	cfg    Config
	limits onceward.Limits
	encode func(T) ([]byte, error)
	decode func([]byte) (T, error)
}

// longestLock is the most that a server's time-outs can hold.
const longestLock = math.MaxInt32 * time.Millisecond

func newOperation[T any](name string, cfg Config, lockTime time.Duration, h hooks.Hooks, limits onceward.Limits) (operation[T], error) {
	err := cmp.Or(
		check.Name("operation", name, limits.NameBytes),
		check.Default("Retention", &cfg.Retention, 24*time.Hour),
		check.Default("LockTime", &cfg.LockTime, lockTime),
		check.Default("Wait", &cfg.Wait, 0),
	)
	switch {
	case err != nil:
	case cfg.Retention < time.Millisecond:
		err = check.Invalid("Retention is %v, and must be at least 1ms", cfg.Retention)
	case cfg.LockTime < time.Millisecond || cfg.LockTime > longestLock:
		err = check.Invalid("LockTime is %v, and must be from 1ms to %v", cfg.LockTime, longestLock)
	}
	if err != nil {
		return operation[T]{}, fmt.Errorf("idempotency: %w", err)
	}
	return operation[T]{
		Hooks: h, name: name, cfg: cfg, limits: limits,
		encode: func(v T) ([]byte, error) { return json.Marshal(&v) },
		decode: func(data []byte) (v T, err error) {
			err = exactjson.Unmarshal(data, &v)
			return v, err
		},
	}, nil
}

// answer is how one try at a key ended.
type answer[T any] struct {
	Result[T]
	outcome onceward.Outcome
	err     error
}

func failed[T any](err error) answer[T] {
	return answer[T]{outcome: onceward.OutcomeFailed, err: err}
}

func inProgress[T any]() answer[T] {
	return answer[T]{outcome: onceward.OutcomeInProgress, err: ErrInProgress}
}

var errPanicked = errors.New("idempotency: the work panicked")

// run calls try with the record to claim, and again while the key is in
// progress and there is time to wait.
func (o *operation[T]) run(ctx context.Context, req Request, try func(context.Context, idempotencydb.Record) answer[T]) (Result[T], error) {
	if err := o.check(req); err != nil {
		return Result[T]{}, fmt.Errorf("idempotency: %s: %w", o.name, err)
	}
	origin := onceward.OriginFrom(ctx)
	if check.Name("correlation id", origin.CorrelationID, o.limits.NameBytes) != nil {
		origin.CorrelationID = ids.NewULID().String()
		ctx = onceward.WithOrigin(ctx, origin)
	}
	claim := idempotencydb.Record{
		ID:    idempotencydb.ID{Key: req.Key, Scope: req.Scope, Operation: o.name},
		State: idempotencydb.Running, CorrelationID: origin.CorrelationID, Fingerprint: req.Fingerprint[:],
	}

	ctx, end := o.Observe(context.WithValue(ctx, runningKey{}, running{o.name, req}), onceward.Operation{Kind: onceward.OpRequest, Name: o.name})
	a := failed[T](errPanicked)
	defer func() { end(onceward.Result{Outcome: a.outcome, Err: a.err}) }()

	a = await(ctx, o.cfg.Wait, func() answer[T] { return try(ctx, claim) })
	if a.err != nil {
		return a.Result, fmt.Errorf("idempotency: %s: %w", o.name, a.err)
	}
	return a.Result, nil
}

// await polls, so that a waiter holds no connection that the holder may need.
func await[T any](ctx context.Context, wait time.Duration, try func() answer[T]) answer[T] {
	backoff := onceward.Backoff{Initial: 5 * time.Millisecond, Max: 100 * time.Millisecond}
	for tries, began := 1, time.Now(); ; tries++ {
		a := try()
		left := wait - time.Since(began)
		if a.outcome != onceward.OutcomeInProgress || left <= 0 {
			return a
		}
		if !loop.Sleep(ctx, min(backoff.Delay(tries), left)) {
			a.err = fmt.Errorf("%w: %w", a.err, ctx.Err())
			return a
		}
	}
}

func (o *operation[T]) check(req Request) error {
	err := cmp.Or(
		check.Name("idempotency key", req.Key, o.limits.NameBytes),
		check.Name("scope", req.Scope, o.limits.NameBytes),
	)
	if err == nil && req.Fingerprint == (Fingerprint{}) {
		return check.Invalid("fingerprint is required: see FingerprintOf and FingerprintJSON")
	}
	return err
}

// replay answers a claim with the record that already has its key.
func (o *operation[T]) replay(claim, found idempotencydb.Record) answer[T] {
	if !bytes.Equal(claim.Fingerprint, found.Fingerprint) {
		return answer[T]{outcome: onceward.OutcomeConflict, err: ErrConflict}
	}
	a := answer[T]{Result: Result[T]{Replayed: true}, outcome: onceward.OutcomeDuplicate}
	switch found.State {
	case idempotencydb.Running:
		return inProgress[T]()
	case idempotencydb.Done:
		value, err := o.decode(found.Result)
		if err != nil {
			a.err = fmt.Errorf("%w in a form that this program reads: %w", ErrResultOmitted, err)
			break
		}
		a.Value = value
	case idempotencydb.Failed:
		a.err = onceward.Permanent(storederr.Decode(found.Result))
	default:
		a.err = ErrResultOmitted
	}
	return a
}

// errRefusal is returned by the middleware's work with an error response that
// is final: the response is stored as a value is, but the work is rolled back.
var errRefusal = errors.New("the response is a final refusal")

// settle fills in r with what the work returned, which must be a success or
// final. If the value cannot be encoded it returns why, and r is left omitted.
func (o *operation[T]) settle(ctx context.Context, r *idempotencydb.Record, value T, failure error) (answer[T], error) {
	if failure != nil && !errors.Is(failure, errRefusal) {
		r.State, r.Result = idempotencydb.Failed, storederr.Encode(failure)
		return failed[T](failure), nil
	}
	r.State, r.Result = idempotencydb.Omitted, nil
	data, err := o.encode(value)
	switch {
	case err != nil:
		err = fmt.Errorf("encode the result: %w", err)
	case len(data) > o.limits.PayloadBytes:
		o.warn(ctx, *r, "a result is too large to replay", check.Size("result", len(data), o.limits.PayloadBytes))
	default:
		r.State, r.Result = idempotencydb.Done, data
	}
	return answer[T]{Result: Result[T]{Value: value}, outcome: onceward.OutcomeDone}, err
}

func (o *operation[T]) warn(ctx context.Context, r idempotencydb.Record, what string, err error) {
	o.Log.WarnContext(ctx, "idempotency: "+what,
		"operation", r.Operation, "key", r.Key, "correlation_id", r.CorrelationID, "error", err)
}
