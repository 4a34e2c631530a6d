package saga

import (
	"errors"
	"fmt"

	"github.com/onceward/onceward/internal/base/compat"
)

var (
	// ErrConflict means that the key already names a saga with other input, or
	// that a signal's id was sent with another value.
	ErrConflict = errors.New("this key was used for a saga with different input")

	// ErrStuck matches the result of a saga that can go neither on nor back
	// until [Instances.Resume] is called.
	ErrStuck = errors.New("the saga is stuck")

	// ErrCancelled is the cause of a saga that was undone by [Instances.Cancel].
	ErrCancelled = errors.New("the saga was cancelled")

	// ErrDeadline is the cause of a saga that was undone or parked because the
	// deadline of an [Await] passed.
	ErrDeadline = errors.New("the deadline passed")

	// ErrEnded matches the refusal of a signal for a saga that is done or undone.
	ErrEnded = errors.New("the saga has ended")

	// ErrKeepWaiting is for the function of an [Await] to return. The value is used
	// and the state is kept, but the step waits for another.
	ErrKeepWaiting = errors.New("keep waiting")

	// ErrWrongStatus matches a resume of a saga that is not stuck, a park of one
	// that is not being retried, and a cancel of one that has ended or passed its
	// point of no return.
	ErrWrongStatus = errors.New("the saga's status does not allow it")
)

// StepError says which step made a saga fail, and why.
//
// The cause has been through the database, so it keeps its text but not its
// type. [errors.Is] matches it to any error that has the text of one that the
// original wrapped, which is right for sentinel errors.
type StepError struct {
	_ compat.Keyed

	Step string
	Err  error
}

func (e *StepError) Error() string { return fmt.Sprintf("step %s: %v", e.Step, e.Err) }

// Unwrap returns the cause.
func (e *StepError) Unwrap() error { return e.Err }
