package saga

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/codec/exactjson"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// outcome returns the error that a caller who waited is given.
func outcome(r *sagadb.Record) error {
	var failed error
	if r.FailedStep != "" {
		failed = &StepError{Step: r.FailedStep, Err: storederr.Decode(r.Failure)}
	}
	switch {
	case r.Status != sagadb.Stuck:
		return failed
	case failed != nil:
		return fmt.Errorf("%w undoing %s: %s, after %w", ErrStuck, r.Step, r.LastError, failed)
	case len(r.Failure) > 0:
		return fmt.Errorf("%w at %w", ErrStuck, &StepError{Step: r.Step, Err: storederr.Decode(r.Failure)})
	}
	return fmt.Errorf("%w at %w", ErrStuck, &StepError{Step: r.Step, Err: errors.New(r.LastError)})
}

func encodeState[S any](state *S, limits onceward.Limits) ([]byte, error) {
	// The state's own methods run here, and one that panics must not take the
	// worker down each time the instance is taken up.
	var data []byte
	err := safe.Call(func() (err error) {
		data, err = json.Marshal(state)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%w: %s", check.Invalid("the saga's state cannot be stored as JSON"), err.Error())
	}
	return data, check.Size("saga state", len(data), limits.PayloadBytes)
}

func decodeState[S any](data []byte) (state S, err error) {
	if err := safe.Call(func() error { return exactjson.Unmarshal(data, &state) }); err != nil {
		return state, fmt.Errorf("the stored state does not fit %T: %w", state, err)
	}
	return state, nil
}
