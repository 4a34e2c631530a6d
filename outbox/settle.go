package outbox

import (
	"cmp"
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// settle writes down what became of the finished entries. Repeating it after a
// lost reply changes nothing.
func (d *dispatcher) settle(ctx context.Context) error {
	d.unsettled = append(d.unsettled, d.pool.collect()...)
	if len(d.unsettled) == 0 {
		return nil
	}
	var s outboxdb.Settlement
	for _, e := range d.unsettled {
		if e.delivered() {
			s.Delivered(&e.Row)
			continue
		}
		s.Failed(&e.Row, outboxdb.Failure{
			Parked: e.verdict.Outcome == onceward.OutcomeParked, Blocks: d.blocks(e), Outage: e.metOutage(),
			Attempts: e.verdict.Attempts, Delay: e.verdict.Delay, Error: check.ErrorText(e.err),
		})
	}
	missed, err := d.table.Settle(ctx, d.membership.owner, &s)
	if err != nil {
		return err
	}
	// A held row that was missed is still due. But a read has passed over any row
	// of the outbox that took the seq of one in memory.
	if missed {
		d.startOver()
	}
	for _, e := range d.unsettled {
		d.settled(e)
	}
	d.unsettled = nil
	return nil
}

// blocks reports whether e, having been tried, holds back its key.
func (d *dispatcher) blocks(e *entry) bool {
	released := e.verdict.Outcome == onceward.OutcomeParked && d.cfg.ReleaseParkedKeys
	return e.Message.Key != "" && !e.delivered() && !released
}

// settled brings memory in line with what was written about e.
func (d *dispatcher) settled(e *entry) {
	d.window.remove(e)
	switch key := e.Message.Key; {
	case e.Held() && key != "" && !d.blocks(e):
		d.rewind(cmp.Or(d.blocked[key], 1)) // for the rows that were passed over behind it
		delete(d.blocked, key)
	case !e.Held() && d.blocks(e) && len(d.blocked) < windowRows:
		d.blocked[key] = e.from
	}
	if e.delivered() {
		if e.outage { // the destination is back
			d.outageRest, d.outageAt = time.Time{}, time.Now()
		}
		return
	}
	d.forget(d.pool.drop(e.Message.Key))

	now := time.Now()
	switch {
	case e.metOutage():
		d.outageDue(now.Add(e.verdict.Delay))
		if now.Sub(d.outageLogged) > outageLogInterval {
			d.outageLogged = now
			d.core.Log.Warn("outbox: the destination is unavailable, and messages wait for it", hooks.MessageAttr(e.Message), "error", e.err)
		}
	case e.verdict.Outcome != onceward.OutcomeParked:
		d.heldAt = earliest(d.heldAt, now.Add(e.verdict.Delay))
	}
}

// outageLogInterval keeps an outage from logging every message that it meets.
const outageLogInterval = 10 * time.Second

// forget drops untried entries from memory, to be read again.
func (d *dispatcher) forget(entries []*entry) {
	for _, e := range entries {
		d.window.remove(e)
		if !e.Held() {
			d.rewind(e.Seq)
		}
	}
}

// promote moves delayed messages that have fallen due to the end of the outbox.
func (d *dispatcher) promote(ctx context.Context, seqs []int64) (promoted int64, err error) {
	if len(seqs) == 0 {
		return 0, nil
	}
	promoted, err = d.table.Promote(ctx, d.membership.owner, seqs)
	d.readAt = time.Now()
	return promoted, err
}
