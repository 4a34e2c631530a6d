package outbox

import (
	"cmp"
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/lease"
)

// settle writes down what became of the finished entries. Repeating it after a
// lost reply changes nothing.
func (p *pump) settle(ctx context.Context) error {
	p.unsettled = append(p.unsettled, p.lanes.collect()...)
	if len(p.unsettled) == 0 {
		return nil
	}
	var (
		held, deleted, released rowSet
		failed                  failures
	)
	for _, e := range p.unsettled {
		switch {
		case !e.held():
			deleted.add(e)
		case e.delivered():
			released.add(e)
		}
		if !e.delivered() {
			if failed.add(e, p.blocks(e)); !e.held() {
				held.add(e)
			}
		}
	}
	var stmts []storage.Statement
	var gone int64
	on := func(rows rowSet, sql string, affected *int64) {
		if len(rows.seqs) > 0 {
			stmts = append(stmts, storage.Statement{SQL: sql, Args: []any{p.seat.owner, rows.seqs, p.sql.stamps(rows)}, Affected: affected})
		}
	}
	on(released, p.sql.release, nil)
	on(held, p.sql.displace, nil)
	on(held, p.sql.hold, nil)
	on(deleted, p.sql.delete, &gone)
	if len(failed.seqs) > 0 {
		stmts = append(stmts, p.sql.fail(p.seat.owner, failed)...)
	}
	if err := p.write(ctx, stmts); err != nil {
		return err
	}
	// A held row that was missed is still due. But a read has passed over any row
	// of the outbox that took the seq of one in memory.
	if gone < int64(len(deleted.seqs)) {
		p.startOver()
	}
	for _, e := range p.unsettled {
		p.settled(e)
	}
	p.unsettled = nil
	return nil
}

func (f *failures) add(e *entry, blocks bool) {
	bit := map[bool]int64{true: 1}
	state := stateRetrying
	if e.verdict.Outcome == onceward.OutcomeParked {
		state = stateParked
	}
	f.rowSet.add(e)
	f.states = append(f.states, state)
	f.blocks, f.outages = append(f.blocks, bit[blocks]), append(f.outages, bit[e.metOutage()])
	f.attempts, f.delays = append(f.attempts, int64(e.verdict.Attempts)), append(f.delays, e.verdict.Delay.Microseconds())
	f.errors = append(f.errors, check.ErrorText(e.err))
}

// blocks reports whether e, having been tried, holds back its key.
func (p *pump) blocks(e *entry) bool {
	released := e.verdict.Outcome == onceward.OutcomeParked && p.cfg.ReleaseParkedKeys
	return e.message.Key != "" && !e.delivered() && !released
}

// settled brings memory in line with what was written about e.
func (p *pump) settled(e *entry) {
	p.window.remove(e)
	switch key := e.message.Key; {
	case e.held() && key != "" && !p.blocks(e):
		p.rewind(cmp.Or(p.blocked[key], 1)) // for the rows that were passed over behind it
		delete(p.blocked, key)
	case !e.held() && p.blocks(e) && len(p.blocked) < windowRows:
		p.blocked[key] = e.from
	}
	if e.delivered() {
		if e.outage { // the destination is back
			p.outageRest, p.outageAt = time.Time{}, time.Now()
		}
		return
	}
	p.forget(p.lanes.drop(e.message.Key))

	now := time.Now()
	switch {
	case e.metOutage():
		p.outageDue(now.Add(e.verdict.Delay))
		if now.Sub(p.outageLogged) > outageLogInterval {
			p.outageLogged = now
			p.core.Log.Warn("outbox: the destination is unavailable, and messages wait for it", hooks.MessageAttr(e.message), "error", e.err)
		}
	case e.verdict.Outcome != onceward.OutcomeParked:
		p.heldAt = earliest(p.heldAt, now.Add(e.verdict.Delay))
	}
}

// outageLogInterval keeps an outage from logging every message that it meets.
const outageLogInterval = 10 * time.Second

// forget drops untried entries from memory, to be read again.
func (p *pump) forget(entries []*entry) {
	for _, e := range entries {
		p.window.remove(e)
		if !e.held() {
			p.rewind(e.seq)
		}
	}
}

// promote moves delayed messages that have fallen due to the end of the outbox.
func (p *pump) promote(ctx context.Context, seqs []int64) (promoted int64, err error) {
	if len(seqs) == 0 {
		return 0, nil
	}
	err = p.write(ctx, p.sql.promote(p.seat.owner, seqs, &promoted))
	p.readAt = time.Now()
	return promoted, err
}

// write commits statements that each check the owner, or returns lease.ErrLost.
func (p *pump) write(ctx context.Context, stmts []storage.Statement) error {
	seated := 0
	guard := storage.Statement{SQL: p.sql.lockOwner, Args: []any{p.seat.owner}, Row: storage.Into(&seated)}
	err := p.core.Run(ctx, append([]storage.Statement{p.core.UseIndexes(), guard}, stmts...)...)
	if err == nil && seated == 0 {
		return lease.ErrLost
	}
	return err
}
