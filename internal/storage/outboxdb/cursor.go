package outboxdb

import "slices"

// Cursor is how far down the outbox a relay still has to look. The zero Cursor
// is at the start.
//
// Reading from the start each time would walk over every deleted row that an
// old snapshot keeps alive. Reading from the last seq seen would miss a lower
// one that commits late. So reads begin at a floor that only passes seqs which
// no open transaction can still commit. Transactions that enqueue nothing do
// not hold it back.
type Cursor struct {
	floor   int64 // no row at or below it remains to be read
	settled int64 // no row at or below it is still to be committed
	highest int64 // the highest seq known to have been committed
	drawn   int64 // the last seq given out, as of the last probe

	// Every seq up to candidate settles once these writers have ended.
	candidate int64
	writers   []string
}

// preparedWriter stands for any prepared transaction. One changes its name as
// it is prepared, so it might be any of the writers that are waited for.
const preparedWriter = "prepared"

// probed records that top was committed, that drawn was then the last seq given
// out, and that writers were the transactions with a seq in hand after that.
func (c *Cursor) probed(top, drawn int64, writers []string) {
	c.highest, c.drawn = max(c.highest, top), drawn
	top = min(top, drawn) // rows from before the sequence was set back settle nothing
	waiting := slices.ContainsFunc(writers, func(w string) bool {
		return w == preparedWriter || slices.Contains(c.writers, w)
	})
	if !waiting {
		c.settled = max(c.settled, c.candidate)
		c.candidate, c.writers = top, writers
	}
	if len(writers) == 0 {
		c.settled = max(c.settled, top)
	}
}

// read records a read from the floor that ended at last, or that found all
// there was.
func (c *Cursor) read(last int64, all bool) {
	c.highest = max(c.highest, last)
	if all {
		last = c.settled
	}
	c.floor = max(c.floor, min(last, c.settled))
}

// Rewind makes the next read include seq.
func (c *Cursor) Rewind(seq int64) { c.floor = min(c.floor, seq-1) }

// Floor is the seq that the next read begins after.
func (c *Cursor) Floor() int64 { return c.floor }

// Settled is the seq at or below which no row is still to be committed.
func (c *Cursor) Settled() int64 { return c.settled }

// Behind reports whether a read may find something.
func (c *Cursor) Behind() bool { return c.floor < c.highest }
