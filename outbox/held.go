package outbox

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
)

// readRetries acts on the held rows that are due, apart from those that met an outage.
func (p *pump) readRetries(ctx context.Context, rows, bytes int) error {
	more, err := p.readHeld(ctx, rows, bytes, false)
	if err == nil && !more {
		p.heldAt = time.Time{}
	}
	return err
}

// readOutages tries one batch of the messages that found their destination
// down, and then rests until one gets through. So an outage costs each message
// one try and the relay one batch a second, however long the backlog, and
// whatever else can be delivered is not kept waiting.
func (p *pump) readOutages(ctx context.Context, rows, bytes int) error {
	if _, err := p.readHeld(ctx, rows, bytes, true); err != nil {
		return err
	}
	p.outageAt, p.outageRest = time.Time{}, time.Now().Add(min(p.cfg.Backoff.Delay(1), time.Second))
	return nil
}

// outageDue notes when a message that met an outage may be tried again.
func (p *pump) outageDue(at time.Time) { p.outageAt = earliest(p.outageAt, latest(at, p.outageRest)) }

// readHeld acts on due rows, and reports whether more are waiting.
func (p *pump) readHeld(ctx context.Context, rows, bytes int, outage bool) (more bool, err error) {
	entries, all, err := p.read(ctx, rows, bytes, true, storage.Statement{
		SQL:  p.sql.readHeld,
		Args: []any{p.reading, rows, bytes, p.window.seqs(true, 0), outage},
	})
	if err != nil {
		return false, err
	}
	var retries []*entry
	var delayed []int64
	for _, e := range entries {
		switch e.outage = outage; e.state {
		case stateDelayed:
			delayed = append(delayed, e.seq)
			continue
		case stateDiscarded:
			e.verdict.Outcome = onceward.OutcomeDone
			p.unsettled = append(p.unsettled, e)
		default:
			retries = append(retries, e)
		}
		p.window.add(e)
	}
	p.lanes.add(retries)

	promoted, err := p.promote(ctx, delayed)
	// Rows that are being cancelled stay due, and must not make this spin.
	moved := promoted > 0 || len(entries) > len(delayed)
	if moved {
		p.probeAt = time.Now()
	}
	return moved && !all, err
}

// unblock applies ReleaseParkedKeys to some of the messages that were parked without it.
func (p *pump) unblock(ctx context.Context) error {
	const batch = 1000
	var released int64
	err := p.write(ctx, []storage.Statement{{SQL: unblockSQL, Args: []any{p.seat.owner, p.reading, batch}, Affected: &released}})
	if err != nil {
		return err
	}
	if released > 0 {
		p.rewind(1)
	}
	if released < batch {
		p.unblockAt = time.Time{}
	}
	return nil
}
