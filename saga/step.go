package saga

import (
	"context"
	"regexp"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// Step is one step of a [Saga] whose state has type S.
type Step[S any] struct {
	_ compat.Keyed

	// Name is what checkpoints know the step by: 1 to 64 letters, digits, dots,
	// dashes or underscores. To stop using a step, retire it before removing it.
	Name string

	// Do is required.
	Do Action[S]

	// When, if set, says whether the step applies. One that does not is skipped,
	// and is not undone.
	When func(state S) bool

	// Undo, if set, reverses Do when the saga fails. A step made with [Call] is
	// also undone when it may or may not have taken effect, so its undo must
	// cope with there being nothing to reverse. A [Barrier] sees to that.
	Undo Action[S]

	// OnDeadline, if set, runs when the deadline of an [Await] has passed, as to
	// tell somebody. It is a [Call] or an [InTx].
	OnDeadline Action[S]

	// AfterDeadline says what then becomes of the saga. By default it is undone.
	AfterDeadline Then

	// Timeout ends the context of one try of Do or Undo. The default is 30 s.
	Timeout time.Duration

	// MaxAttempts is how many failures of Do undo the saga. The default is 3.
	MaxAttempts int

	// Backoff spaces out those attempts. The default is 100 ms, doubling to 10 s.
	Backoff onceward.Backoff

	// PointOfNoReturn means that once this step succeeds nothing is undone:
	// later steps are retried as [Config] says. If it has no Undo, then
	// for as long as its outcome is unknown it is retried in that way too.
	// An [Await] with [ThenPark] or no deadline also makes a cancel wait for its outcome.
	// A step with branches or children cannot be one, but their steps can.
	PointOfNoReturn bool

	// Retired leaves the step out of new instances. Those that started with it
	// still run it and undo it.
	Retired bool
}

// Action is what a step does or undoes: a [Call] or an [InTx]. A step can also
// wait, with [Await], [Sleep], [SleepUntil], [Parallel], [Child] or [Children].
//
// An action may change the state, and the change is kept only if it succeeds. An error
// or a panic spends an attempt. [onceward.Permanent] is a refusal: the action
// had no effect and is not tried again. [onceward.Unavailable] and
// [onceward.RetryAfter] spend no attempt, however long they go on.
type Action[S any] struct {
	call func(ctx context.Context, key string, state *S) error

	// inTx is a txAction[S, Tx]. New checks that Tx is the database's.
	inTx any

	await *await[S]
	sleep func(S) sagadb.Wait
	fork  *fork[S]
}

type txAction[S, Tx any] func(ctx context.Context, tx Tx, state *S) ([]onceward.Message, error)

// Call returns an action whose effect is outside the saga's database. After a
// failure or a crash fn runs again with the same key, which no other action,
// undo or instance has. Pass it on as the call's idempotency key.
func Call[S any](fn func(ctx context.Context, key string, state *S) error) Action[S] {
	return Action[S]{call: fn}
}

// InTx returns an action in the saga's own database. Its work, its checkpoint
// and the messages it returns are one commit, so it takes effect exactly once.
// fn must not end tx, and should have no effect outside it.
func InTx[S, Tx any](fn func(ctx context.Context, tx Tx, state *S) ([]onceward.Message, error)) Action[S] {
	if fn == nil {
		return Action[S]{}
	}
	return Action[S]{inTx: txAction[S, Tx](fn)}
}

func (a Action[S]) isSet() bool { return a.call != nil || a.inTx != nil || a.waits() }

func (a Action[S]) waits() bool { return a.await != nil || a.sleep != nil || a.fork != nil }

func (a Action[S]) isParallel() bool { return a.fork != nil && a.fork.branches != nil }

var simpleName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,64}$`)

func checkName(field, name string) error {
	if !simpleName.MatchString(name) {
		return check.Invalid("%s is %.80q, and must be 1 to 64 letters, digits, dots, dashes or underscores", field, name)
	}
	return nil
}
