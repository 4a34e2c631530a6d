package probation

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/internal/work/fair"
	"github.com/onceward/onceward/internal/work/loop"
)

// turnTimes is how long a suspect with 1, 2 and 3 crashes keeps the others waiting. The
// first is short, since work that hangs is a suspect after every crash. The second
// outlasts a try, so that an innocent one ends before it can be blamed again.
var turnTimes = [...]time.Duration{time.Second, 35 * time.Second, 5 * time.Minute}

// The last turn decides, so no other work at all begins during it, for up to quietTime.
// What has just begun gets quietLead to end, or to kill the process, and a suspect with
// no crashes gets up to half of quietTime.
const (
	quietTime = 10 * time.Second
	quietLead = 250 * time.Millisecond
)

// Turns is shared by all the parts on one store, since a crash ends them all. The
// zero Turns is ready.
type Turns struct {
	gate  fair.Gate
	quiet atomic.Pointer[chan struct{}] // closed when other work may begin again
	live  sync.Map                      // the suspects on trial here, as keys
	fresh atomic.Int64                  // those of them that run with no turn
}

type suspect struct{ class, id string }

var errOnTrial = errors.New("an earlier try has not ended")

// take waits for the turn of a suspect with so many crashes.
func (t *Turns) take(ctx context.Context, class string, crashes int) (end func(), err error) {
	if t.heldBy(ctx) {
		return func() {}, nil
	}
	t.gate.Resize(1)
	leave, err := t.gate.Enter(ctx, class)
	if err != nil {
		return nil, err
	}
	end = atLatest(turnTimes[crashes-1], leave)
	if crashes < len(turnTimes) {
		return end, nil
	}

	over, endTurn := make(chan struct{}), end
	t.quiet.Store(&over)
	endQuiet := atLatest(quietTime, func() {
		t.quiet.CompareAndSwap(&over, nil)
		close(over)
	})
	for began := time.Now(); loop.Sleep(ctx, quietLead) && t.fresh.Load() > 0 && time.Since(began) < quietTime/2; {
	}
	return func() {
		endQuiet()
		endTurn()
	}, nil
}

// atLatest calls fn once: after d, or when the result is called.
func atLatest(d time.Duration, fn func()) (now func()) {
	fn = sync.OnceFunc(fn)
	timer := time.AfterFunc(d, fn)
	return func() {
		timer.Stop()
		fn()
	}
}

func (t *Turns) heldBy(ctx context.Context) bool { return ctx.Value(turnKey{}) == t }

// Yield goes before any try of the user's code. It returns at once, unless another
// suspect is having its last turn.
func (t *Turns) Yield(ctx context.Context) {
	if over := t.quiet.Load(); over != nil && !t.heldBy(ctx) {
		select {
		case <-*over:
		case <-ctx.Done():
		}
	}
}
