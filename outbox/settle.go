package outbox

import (
	"cmp"
	"context"
	"math"
	"sync"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// settle writes down what became of the finished entries. Repeating it after a
// lost reply changes nothing.
func (d *dispatcher) settle(ctx context.Context) error {
	finished, late := d.pool.collect()
	d.unsettled, d.late = append(d.unsettled, finished...), append(d.late, late...)
	for len(d.unsettled) > 0 {
		batch := d.unsettled[:min(len(d.unsettled), d.settling.Size(math.MaxInt))]
		if err := d.write(ctx, batch); err != nil {
			return err
		}
		d.unsettled = d.unsettled[len(batch):]
	}
	d.unsettled = nil
	// These go last, since their rows must have been set aside.
	for ; len(d.late) > 0; d.late = d.late[1:] {
		var f *outboxdb.Failure
		if e := d.late[0]; !e.delivered() {
			f = new(d.failure(e))
		}
		if err := d.table.SettleLate(ctx, &d.late[0].Row, f); err != nil {
			return err
		}
	}
	d.late = nil
	return nil
}

func (d *dispatcher) write(ctx context.Context, batch []*entry) error {
	var s outboxdb.Settlement
	for _, e := range batch {
		if e.delivered() {
			s.Delivered(&e.Row)
		} else {
			s.Failed(&e.Row, d.failure(e))
		}
	}
	began := time.Now()
	missed, err := d.table.Settle(ctx, d.membership.owner, &s)
	if d.settling.Ended(len(batch), time.Since(began), err != nil && ctx.Err() != nil || d.core.WasSlow(err)); err != nil {
		return err
	}
	// A held row that was missed is still due. But a read has passed over any row
	// of the outbox that took the seq of one in memory.
	if missed {
		d.startOver()
	}
	var ending sync.WaitGroup
	defer ending.Wait()
	for _, e := range batch {
		if d.settled(e); e.trial != nil {
			ending.Go(func() { e.trial.End(ctx) })
		}
	}
	return nil
}

func (d *dispatcher) failure(e *entry) outboxdb.Failure {
	return outboxdb.Failure{
		Parked: e.verdict.Outcome == onceward.OutcomeParked, Blocks: d.blocks(e), Outage: e.metOutage(),
		Attempts: e.verdict.Attempts, Delay: e.verdict.Delay, Error: check.ErrorText(e.err),
	}
}

// blocks reports whether e, having been tried, holds back its key.
func (d *dispatcher) blocks(e *entry) bool {
	released := e.verdict.Outcome == onceward.OutcomeParked && d.cfg.ReleaseParkedKeys
	return e.Message.Key != "" && !e.delivered() && !released
}

// settled brings memory in line with what was written about e.
func (d *dispatcher) settled(e *entry) {
	d.window.remove(e)
	d.cutOff.saw(e)
	switch key := e.Message.Key; {
	case e.Held() && key != "" && !d.blocks(e):
		d.rewind(cmp.Or(d.blocked[key], 1), key) // for the rows that were passed over behind it
		delete(d.blocked, key)
	case !e.Held() && d.blocks(e) && len(d.blocked) < windowRows:
		d.blocked[key] = e.from
	}
	if e.delivered() {
		if e.outage { // the destination is back
			d.outageRest, d.outages.at, d.outages.othersAt = time.Time{}, time.Now(), time.Time{}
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
		d.retries.at = earliest(d.retries.at, now.Add(e.verdict.Delay))
	}
	if age := now.Add(d.skew).Sub(e.Message.CreatedAt); e.verdict.Outcome == onceward.OutcomeDeferred && d.reminder.Due(e.Message.Topic, age) {
		d.core.Log.Warn("outbox: a message keeps being put off, and spends no attempts: fix the cause, or park it",
			hooks.MessageAttr(e.Message), "key", e.Message.Key, "age", age.Round(time.Second), "error", e.err)
	}
}

// outageLogInterval keeps an outage from logging every message that it meets.
const outageLogInterval = 10 * time.Second

// forget drops untried entries from memory, to be read again.
func (d *dispatcher) forget(entries []*entry) {
	for _, e := range entries {
		d.window.remove(e)
		if !e.Held() {
			d.rewind(e.Seq, e.Message.Key)
		}
	}
}
