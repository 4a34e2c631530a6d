package blame

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/onceward/onceward"
)

// IsRefusal reports whether err is permanent, with nothing in it that overrides that.
func IsRefusal(err error) bool {
	return markOn(err) == Refusal && !errors.Is(err, onceward.ErrUnavailable)
}

// IsTimeout reports whether err says that a deadline of the caller's passed.
func IsTimeout(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded)
}

// markOn returns the cause that err's marks claim. Of several, the one that
// keeps the work alive longest wins.
func markOn(err error) Cause {
	_, later := errors.AsType[*onceward.RetryError](err)
	switch {
	case later:
		return Postponement
	case markedUnavailable(err):
		return Outage
	case errors.Is(err, onceward.ErrPermanent):
		return Refusal
	}
	return Failure
}

// markedUnavailable is errors.Is for ErrUnavailable, but a Symptom does not count.
func markedUnavailable(err error) bool {
	switch e := err.(type) { //nolint:errorlint // it visits each link of the chain
	case *Symptom:
	case interface{ Is(error) bool }:
		if e.Is(onceward.ErrUnavailable) {
			return true
		}
	}
	switch e := err.(type) { //nolint:errorlint // as above
	case interface{ Unwrap() error }:
		return markedUnavailable(e.Unwrap())
	case interface{ Unwrap() []error }:
		return slices.ContainsFunc(e.Unwrap(), markedUnavailable)
	}
	return err == onceward.ErrUnavailable //nolint:errorlint // as above
}

// noOutage returns an error that matches all that err does but ErrUnavailable.
func noOutage(err error) error {
	if errors.Is(err, onceward.ErrUnavailable) {
		return ownFault{err}
	}
	return err
}

type ownFault struct{ err error }

func (e ownFault) Error() string { return e.err.Error() }

func (e ownFault) Is(target error) bool {
	return target != onceward.ErrUnavailable && errors.Is(e.err, target)
}

func (e ownFault) As(target any) bool {
	_, symptom := target.(**Symptom)
	return !symptom && errors.As(e.err, target)
}
