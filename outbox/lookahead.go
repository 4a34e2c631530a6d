package outbox

import (
	"context"
	"time"
)

const (
	// A cursor that is behind for this long gets help, or sooner if it stands still.
	behindPatience = 300 * time.Millisecond
	stillPatience  = 100 * time.Millisecond
)

// lookahead keeps a backlog from delaying the topics behind it. The cursor reads in
// order, and waits while any topic is out of room. So while it is behind, one scout
// keeps to the end of the outbox, for new rows. From time to time a second sets out
// from the cursor, for the rows that had to be passed over, and takes the first one's
// place when it gets there.
type lookahead struct {
	behind time.Time // since when the cursor has been, or zero
	moved  time.Time // when the cursor last read

	// Until there is a scout, every unread row up to peekedTo has this topic.
	peeked   string
	peekedTo int64

	front   *scout
	frontAt time.Time
	pace    pacer

	// While a transaction that has enqueued stays open, each scan covers all the rows
	// since. frontRest keeps that from taking all of the relay's time.
	frontRest time.Time

	rear     *scout
	rearAt   time.Time // when the next may set out
	rearTook time.Duration
	owed     bool // rows were put back since the last set out
}

// dueAt returns when lookAhead next has something to do, or zero.
func (a *lookahead) dueAt(heaviest string) time.Time {
	switch {
	case a.behind.IsZero():
		return time.Time{}
	case a.rear != nil:
		return a.behind
	case a.front == nil && a.frontAt.IsZero() && !a.owed && a.peeked == heaviest && a.peekedTo > 0:
		return time.Time{}
	case a.front == nil:
		return latest(a.frontAt, a.startAt())
	case a.wantsRear(heaviest):
		return earliest(a.frontDue(), a.rearAt)
	}
	return a.frontDue()
}

func (a *lookahead) frontDue() time.Time {
	if a.frontAt.IsZero() {
		return a.frontAt
	}
	return latest(a.frontAt, a.frontRest)
}

func (a *lookahead) startAt() time.Time {
	return earliest(a.behind.Add(behindPatience), latest(a.behind, a.moved).Add(stillPatience))
}

// wantsRear is false if only the heaviest topic's rows were passed over. The cursor reads those.
func (a *lookahead) wantsRear(heaviest string) bool {
	return a.owed || a.front.mixed || a.front.topic != "" && a.front.topic != heaviest
}

// putBack notes that rows of key are unread again, wherever the scouts have got to.
func (a *lookahead) putBack(key string) {
	a.owed = !a.behind.IsZero()
	for _, s := range []*scout{a.front, a.rear} {
		if s != nil {
			s.passed.add(key)
		}
	}
}

// restart drops the scouts.
func (a *lookahead) restart() { *a = lookahead{behind: a.behind, moved: a.moved} }

// lookAhead does what is due for the scouts.
func (d *dispatcher) lookAhead(ctx context.Context) (err error) {
	a, now := &d.ahead, time.Now()
	if a.behind.IsZero() {
		return nil
	}
	heaviest, _ := d.pool.heaviest()
	if !due(a.dueAt(heaviest), now) {
		return nil
	}
	defer func() {
		if err != nil {
			a.restart()
		}
	}()
	if a.front == nil {
		if others, err := d.peek(ctx, heaviest); err != nil || !others {
			return err
		}
		a.front, a.frontAt, a.rearAt, a.owed = &scout{floor: d.cursor.Floor()}, now, now, false
	}
	if due(a.frontDue(), now) {
		began := time.Now()
		found, all, err := d.scan(ctx, a.front)
		if err != nil {
			return err
		}
		if a.frontAt = a.pace.polled(found, d.cfg.PollInterval); !all {
			a.frontAt, a.rearAt = now, latest(a.rearAt, time.Now().Add(stillPatience))
			return nil
		}
		if a.front.scanned > scanRows {
			a.frontRest = time.Now().Add(2 * time.Since(began))
		}
	}
	if a.rear == nil && a.wantsRear(heaviest) && due(a.rearAt, now) {
		a.rear, a.rearTook, a.owed = &scout{floor: d.cursor.Floor()}, 0, false
	}
	if a.rear == nil {
		return nil
	}
	return d.moveRear(ctx)
}

// peek reports whether a scout may find anything. It spares a backlog of one topic the scan.
func (d *dispatcher) peek(ctx context.Context, heaviest string) (bool, error) {
	a := &d.ahead
	if a.owed {
		return true, nil
	}
	if a.peeked != heaviest {
		a.peeked, a.peekedTo = heaviest, 0
	}
	from := max(a.peekedTo, d.cursor.Floor())
	a.peekedTo, a.frontAt = max(from, d.cursor.Settled(), 1), a.pace.polled(false, d.cfg.PollInterval)
	return d.table.Peek(ctx, d.reading, from, heaviest)
}

func (d *dispatcher) moveRear(ctx context.Context) error {
	a, began := &d.ahead, time.Now()
	_, all, err := d.scan(ctx, a.rear)
	now := time.Now()
	if a.rearTook += now.Sub(began); err != nil || !all {
		return err
	}
	// It takes a fifth of the relay's time at most, unless it is what feeds the workers.
	rest := 4 * a.rearTook
	switch {
	case a.rear.taken == 0:
		rest = max(2*rest, stillPatience)
	case a.rear.taken >= windowRows/8 && now.Sub(a.moved) > stillPatience:
		rest = 0
	}
	a.front, a.rear, a.rearAt = a.rear, nil, now.Add(max(rest, 10*time.Millisecond))
	return nil
}
