// Package probation finds the work that kills its process, and clears its neighbours.
//
// Work that may have been running at a crash is a suspect. A note is stored before
// its next try and deleted after it, so a note that is found again counts a crash.
// Suspects with no note run together, and those with one take turns. Work that is
// no suspect costs nothing.
package probation

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/work/loop"
)

// ErrGuilty is the failure of work that is not to be tried again.
var ErrGuilty = onceward.Permanent(errors.New("its process died during each of its last 4 tries, so it may be the cause"))

// Retention is how long a store keeps a note that nobody clears.
const Retention = 7 * 24 * time.Hour

// storeTimeout gets a suspect off a connection that has gone silent.
const storeTimeout = 15 * time.Second

// Notes counts the tries that began and never ended. Its methods may be repeated.
type Notes interface {
	// Note raises id's count to at least n, and returns what it was.
	Note(ctx context.Context, id string, n int) (before int, err error)
	Clear(ctx context.Context, id string) error
}

// Court puts one part's suspects on trial.
type Court struct {
	Turns *Turns
	Notes Notes
}

// Trial is one try of a suspect.
type Trial struct {
	// Verdict is ErrGuilty if the work must not run, and is to be set aside instead.
	Verdict error

	Court
	suspect
	endTurn func() // set if it has a turn
	fresh   bool
}

// Begin returns once the suspect may run, or has been found guilty. The classes of
// work share the turns fairly. An error is no fault of the work's.
func (c Court) Begin(ctx context.Context, class, id string) (*Trial, error) {
	t := &Trial{Court: c, suspect: suspect{class, id}}
	// A second copy would take the first one's note for a crash.
	if _, live := c.Turns.live.LoadOrStore(t.suspect, nil); live {
		return nil, errOnTrial
	}
	crashes, err := t.note(ctx, 1)
	switch {
	case err != nil:
	case crashes == 0:
		c.Turns.Yield(ctx)
		c.Turns.fresh.Add(1)
		t.fresh = true
	case crashes > len(turnTimes):
		// Its note outlasts the write that sets it aside, and a copy finds the same.
		c.Turns.live.Delete(t.suspect)
		t.Verdict = ErrGuilty
	default:
		if t.endTurn, err = c.Turns.take(ctx, class, crashes); err == nil {
			_, err = t.note(ctx, crashes+1)
		}
	}
	if err != nil {
		t.release()
		return nil, err
	}
	return t, nil
}

func (t *Trial) release() {
	if t.fresh {
		t.Turns.fresh.Add(-1)
	}
	if t.Turns.live.Delete(t.suspect); t.endTurn != nil {
		t.endTurn()
	}
}

func (t *Trial) note(ctx context.Context, n int) (int, error) {
	// A note that is cut short may still be written, and would count as a crash.
	ctx, stop := loop.Grace(ctx, loop.Overdue)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return t.Notes.Note(ctx, t.id, n)
}

// End follows the try, however it ended, or the write that set guilty work aside.
// It does nothing on a nil Trial.
func (t *Trial) End(ctx context.Context) {
	if t == nil {
		return
	}
	// The next suspect may kill the process at once, so the note goes first.
	defer t.release()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	for t.Notes.Clear(ctx, t.id) != nil && loop.Sleep(ctx, 250*time.Millisecond) {
	}
}
