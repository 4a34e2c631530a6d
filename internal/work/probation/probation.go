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
	"github.com/onceward/onceward/internal/work/fair"
	"github.com/onceward/onceward/internal/work/loop"
)

// ErrGuilty is the failure of work that is not to be tried again.
var ErrGuilty = onceward.Permanent(errors.New("its process died during each of its last 4 tries, so it may be the cause"))

// turns is how long a suspect with 1, 2 and 3 crashes keeps the others waiting. The
// first is short, since work that hangs is a suspect after every crash. The second
// outlasts a try, so that an innocent one ends before it can be blamed again.
var turns = [...]time.Duration{time.Second, 35 * time.Second, 5 * time.Minute}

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

// Turns is shared by all the parts on one store, since a crash ends them all. The
// zero Turns is ready.
type Turns struct{ gate fair.Gate }

// Court puts one part's suspects on trial.
type Court struct {
	Turns *Turns
	Notes Notes
}

// Trial is one try of a suspect.
type Trial struct {
	// Verdict is ErrGuilty if the work must not run, and is to be set aside instead.
	Verdict error

	notes   Notes
	id      string
	turns   *Turns // if it has a turn
	endTurn func()
}

// Begin returns once the suspect may run, or has been found guilty. The classes of
// work share the turns fairly. An error is no fault of the work's.
func (c Court) Begin(ctx context.Context, class, id string) (*Trial, error) {
	t := &Trial{notes: c.Notes, id: id, endTurn: func() {}}
	crashes, err := t.note(ctx, 1)
	switch {
	case err != nil:
		return nil, err
	case crashes == 0:
		return t, nil
	case crashes > len(turns):
		t.Verdict = ErrGuilty
		return t, nil
	}

	leave := func() {}
	if t.turns = c.Turns; ctx.Value(turnKey{}) != c.Turns {
		c.Turns.gate.Resize(1)
		if leave, err = c.Turns.gate.Enter(ctx, class); err != nil {
			return nil, err
		}
	}
	if _, err := t.note(ctx, crashes+1); err != nil {
		leave()
		return nil, err
	}
	timer := time.AfterFunc(turns[crashes-1], leave)
	t.endTurn = func() {
		timer.Stop()
		leave()
	}
	return t, nil
}

func (t *Trial) note(ctx context.Context, n int) (int, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return t.notes.Note(ctx, t.id, n)
}

// End follows the try, however it ended, or the write that set guilty work aside.
// It does nothing on a nil Trial.
func (t *Trial) End(ctx context.Context) {
	if t == nil {
		return
	}
	// The next suspect may kill the process at once, so the note goes first.
	defer t.endTurn()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	for t.notes.Clear(ctx, t.id) != nil && loop.Sleep(ctx, 250*time.Millisecond) {
	}
}
