package blame

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
)

// Symptom is the error of a transaction that failed under the user's code as it
// would in an outage: its connection was lost, or the server lacked something.
// The code may have brought that about. It matches onceward.ErrUnavailable
// until a Judge finds otherwise.
type Symptom struct {
	Err   error
	Store *Health

	// MayHaveCommitted says that it was the reply to COMMIT that was lost.
	MayHaveCommitted bool

	// Shortage says that the server lacked disk or memory. It can lack them for
	// everyone, and still answer a probe.
	Shortage bool

	reported sync.Once // one judge's work may run inside another's
}

func (s *Symptom) Error() string { return s.Err.Error() }

// Unwrap returns the cause.
func (s *Symptom) Unwrap() error { return s.Err }

// Is reports whether target is onceward.ErrUnavailable.
func (s *Symptom) Is(target error) bool { return target == onceward.ErrUnavailable }

// Health knows how a database has treated the library's own statements, which
// no user's code can have broken. It is safe for concurrent use.
type Health struct {
	probe   func(context.Context)
	answers atomic.Int64
	failed  atomic.Pointer[time.Time]
	short   atomic.Pointer[string] // the last work to meet a shortage
}

// NewHealth returns the health of a database. probe sends a statement, whose outcome it reports
// like any other's.
func NewHealth(probe func(context.Context)) *Health { return &Health{probe: probe} }

// Answered records that the database served a statement.
func (h *Health) Answered() { h.answers.Add(1) }

// Failed records that the database was down, or could not serve one.
func (h *Health) Failed() { h.failed.Store(new(time.Now())) }

// report records that work showed s. A shortage that other work met too is an outage.
func (h *Health) report(work string, s *Symptom) {
	if s.Shortage {
		s.reported.Do(func() {
			if last := h.short.Swap(&work); last != nil && *last != work {
				h.Failed()
			}
		})
	}
}

func (h *Health) failedSince(t time.Time) bool {
	failed := h.failed.Load()
	return failed != nil && !failed.Before(t)
}

// probeTimeout is how long a database may be silent before it counts as down.
const probeTimeout = 5 * time.Second

// serves reports whether the database is up. An answer to anyone will do, since
// the probe may be far back in the queue of a full pool.
func (h *Health) serves(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), probeTimeout)
	defer cancel()
	answers, asked := h.answers.Load(), time.Now()
	h.probe(ctx)
	return h.answers.Load() > answers && !h.failedSince(asked)
}
