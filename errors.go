package onceward

import (
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
)

// A stored failure knows its causes by their text. So these texts never change,
// and differ from the usual ones of users' errors.

var (
	// ErrInvalid matches every refusal of bad input or settings, a
	// [LimitError] included. Nothing was written.
	ErrInvalid = errors.New("the input is invalid")

	// ErrNotFound matches a lookup of something that does not exist.
	ErrNotFound = errors.New("there is no such record")

	// ErrPermanent matches an error made by [Permanent].
	ErrPermanent = errors.New("marked for Onceward as permanent")

	// ErrUnavailable matches an error made by [Unavailable].
	ErrUnavailable = errors.New("marked for Onceward as unavailable")
)

// Permanent marks err as a failure that no retry can fix: a message is parked
// at once. It returns nil for nil.
func Permanent(err error) error { return mark(err, ErrPermanent) }

// Unavailable marks err as an outage of the destination, and no fault of the
// message: it is tried again for as long as it takes, and spends no attempt.
// It returns nil for nil.
func Unavailable(err error) error { return mark(err, ErrUnavailable) }

func mark(err, kind error) error {
	if err == nil {
		return nil
	}
	return &markedError{err: err, kind: kind}
}

type markedError struct{ err, kind error }

func (e *markedError) Error() string        { return e.err.Error() }
func (e *markedError) Unwrap() error        { return e.err }
func (e *markedError) Is(target error) bool { return target == e.kind }

// RetryAfter asks whatever delivered a message to deliver it again after
// delay, without counting an attempt. A consumer that counts its own attempts
// returns it. It overrides any other mark on err, and returns nil for nil.
func RetryAfter(delay time.Duration, err error) error {
	if err == nil {
		return nil
	}
	return &RetryError{Delay: delay, Err: err}
}

// RetryError is the error that [RetryAfter] makes.
type RetryError struct {
	_ compat.Keyed

	Delay time.Duration
	Err   error
}

func (e *RetryError) Error() string { return fmt.Sprint(e.Err) }

// Unwrap returns the cause.
func (e *RetryError) Unwrap() error { return e.Err }
