package saga

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/codec/exactjson"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/loop"
)

// record is an instance's row. The migration explains its columns.
type record struct {
	id, kind, key string
	owner         string
	plan          string
	fingerprint   []byte
	origin        onceward.Origin

	version    int64
	status     Status
	step       string
	attempts   int
	doubt      bool
	noReturn   bool
	cancelled  bool
	failedStep string
	failure    []byte
	lastError  string
	state      []byte
}

const recordColumns = `id, kind, key, owner, plan, fingerprint, correlation_id, envelope,
	version, status, step, attempts, doubt, no_return, cancelled, failed_step, failure, error, state`

func (r *record) scan(row storage.Row) error {
	var m onceward.Message
	var packed []byte
	err := row.Scan(&r.id, &r.kind, &r.key, &r.owner, &r.plan, &r.fingerprint, &m.Origin.CorrelationID, &packed,
		&r.version, (*string)(&r.status), &r.step, &r.attempts, &r.doubt, &r.noReturn, &r.cancelled, &r.failedStep, &r.failure, &r.lastError, &r.state)
	_ = envelope.Unpack(packed, &m) // a damaged trace is no reason to stop a saga
	r.origin = m.Origin
	return err
}

// neighbour returns the step of the plan that is offset from name, or "".
func (r *record) neighbour(name string, offset int) string {
	plan := strings.Fields(r.plan)
	if i := slices.Index(plan, name) + offset; i >= 0 && i < len(plan) {
		return plan[i]
	}
	return ""
}

// outcome returns the error that a caller who waited is given.
func (r *record) outcome() error {
	var failed error
	if r.failedStep != "" {
		failed = &StepError{Step: r.failedStep, Err: storederr.Decode(r.failure)}
	}
	switch {
	case r.status != StatusStuck:
		return failed
	case failed != nil:
		return fmt.Errorf("%w undoing %s: %s, after %w", ErrStuck, r.step, r.lastError, failed)
	case len(r.failure) > 0:
		return fmt.Errorf("%w at %w", ErrStuck, &StepError{Step: r.step, Err: storederr.Decode(r.failure)})
	}
	return fmt.Errorf("%w at %w", ErrStuck, &StepError{Step: r.step, Err: errors.New(r.lastError)})
}

// change is a checkpoint: a record as it will be, if its version still holds.
type change struct {
	record
	stateChanged bool

	// An instance that goes on either keeps its owner, or is let go to be taken
	// up again after due. extend has an owner that is kept renew its lease.
	release, extend bool
	due             time.Duration
	retention       time.Duration

	// event, if set, is added to the history with lastError.
	event     EventKind
	eventStep string
	took      time.Duration
}

// kept reports whether the owner goes on with the instance.
func (c *change) kept() bool { return c.status.active() && !c.release }

func encodeState[S any](state *S, limits onceward.Limits) ([]byte, error) {
	// The state's own methods run here, and one that panics must not take the
	// worker down each time the instance is taken up.
	var data []byte
	err := loop.Recover(func() (err error) {
		data, err = json.Marshal(state)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%w: %s", check.Invalid("the saga's state cannot be stored as JSON"), err.Error())
	}
	return data, check.Size("saga state", len(data), limits.PayloadBytes)
}

func decodeState[S any](data []byte) (state S, err error) {
	if err := loop.Recover(func() error { return exactjson.Unmarshal(data, &state) }); err != nil {
		return state, fmt.Errorf("the stored state does not fit %T: %w", state, err)
	}
	return state, nil
}
