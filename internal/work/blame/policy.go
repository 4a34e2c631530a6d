package blame

import (
	"errors"
	"time"

	"github.com/onceward/onceward"
)

// Policy is how often and how soon failed work is tried again.
type Policy struct {
	MaxAttempts int
	Backoff     onceward.Backoff
}

// Verdict is what becomes of work after one try.
type Verdict struct {
	Finding

	// Outcome is done, deferred, failed or parked.
	Outcome onceward.Outcome
	// Attempts is the number spent, this try included if it counted.
	Attempts int
	// Delay is the wait before the next try, when deferred or failed.
	Delay time.Duration
}

// Apply returns the verdict on a try that came after spent attempts.
func (p Policy) Apply(f Finding, spent int) Verdict {
	v := Verdict{Finding: f, Outcome: onceward.OutcomeDeferred, Attempts: spent}
	switch f.Cause {
	case None:
		v.Outcome = onceward.OutcomeDone
	case Postponement:
		retry, _ := errors.AsType[*onceward.RetryError](f.Err)
		v.Delay = max(retry.Delay, 0)
	case Outage, Interruption:
		v.Delay = p.Backoff.Delay(1)
	case Failure, Refusal:
		if v.Attempts++; f.Cause == Refusal || v.Attempts >= p.MaxAttempts {
			v.Outcome = onceward.OutcomeParked
		} else {
			v.Outcome, v.Delay = onceward.OutcomeFailed, p.Backoff.Delay(v.Attempts)
		}
	}
	return v
}
