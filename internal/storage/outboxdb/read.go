package outboxdb

import (
	"context"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
)

const (
	// mine selects the rows of the shards in the mask $1.
	mine = `((CAST($1 AS bigint) >> shard) & 1) = 1`

	// unblocked leaves out the rows of a key that a held message blocks, whatever
	// their seqs: the sequence may have been set back since that one drew its own.
	// The first tests spare most rows the lookup.
	unblocked = `(o.key = '' OR NOT EXISTS (SELECT 1 FROM {outbox_held} WHERE blocks)
		OR NOT EXISTS (SELECT 1 FROM {outbox_held} h WHERE h.blocks AND h.key = o.key))`
)

// Page bounds a read.
type Page struct {
	Shards int64
	Rows   int
	Bytes  int     // the row that passes this is the last
	Skip   []int64 // the seqs that the relay has already
}

// readSQL reads at most $3 rows and about $4 bytes above the seq $2.
func readSQL(page pager, seqs, keys string) string {
	return page(`seq, `+stored, `{outbox}`, `seq > $2 AND `+mine+` AND seq NOT IN `+seqs+` AND key NOT IN `+keys+` AND `+unblocked, `seq`, `$3`, `$4`)
}

// Read calls each for the rows above c's floor, in order, apart from those of
// blocked keys and of skipKeys. It moves c on, and reports whether it found all
// there was. The Row is reused, and after an error the rows must be forgotten.
func (t Table) Read(ctx context.Context, c *Cursor, p Page, skipKeys []string, each func(*Row)) (all bool, err error) {
	var r Row
	all, err = t.read(ctx, p, driver.SQL(t.sql.queries().read, p.Shards, c.floor, p.Rows, p.Bytes, notNil(p.Skip), notNil(skipKeys)), &r, r.scanner(), each)
	if err == nil {
		c.read(r.Seq, all)
	}
	return all, err
}

// readHeldSQL reads at most $2 due rows and about $3 bytes, of those whose outage is $5.
func readHeldSQL(page pager, seqs, topics string) string {
	return page(`seq, `+stored+`, state, attempts`, `{outbox_held}`,
		`outage = $5 AND due_at <= {now} AND topic NOT IN `+topics+` AND `+mine+` AND seq NOT IN `+seqs, `due_at, seq`, `$2`, `$3`)
}

// ReadHeld is Read for the held rows that are due, apart from those of skipTopics:
// the rows whose last try met an outage, or else the others.
func (t Table) ReadHeld(ctx context.Context, p Page, outage bool, skipTopics []string, each func(*Row)) (all bool, err error) {
	var r Row
	query := driver.SQL(t.sql.queries().readHeld, p.Shards, p.Rows, p.Bytes, notNil(p.Skip), outage, notNil(skipTopics))
	return t.read(ctx, p, query, &r, r.scanner((*string)(&r.State), &r.Attempts), each)
}

func (t Table) read(ctx context.Context, p Page, query driver.Statement, r *Row, scan func(driver.Row) error, each func(*Row)) (all bool, err error) {
	err = t.core.QueryIndexed(ctx, query.Each(func(row driver.Row) error {
		if err := scan(row); err != nil {
			return err
		}
		p.Rows, p.Bytes = p.Rows-1, p.Bytes-r.Size
		each(r)
		return nil
	}))
	return p.Rows > 0 && p.Bytes > 0, err
}

// notNil keeps an empty list from being sent as NULL.
func notNil[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

// probeSQL returns the highest seq above $2 or else $2, the transactions that
// are enqueueing, the last seq drawn before those were listed, when the next
// held row of each kind is due, the number of live relays, and the time.
func probeSQL(writers, drawn, seqs string) string {
	due := func(outage string) string {
		return `(SELECT due_at FROM {outbox_held} WHERE outage = ` + outage + ` AND due_at IS NOT NULL
			AND ` + mine + ` AND seq NOT IN ` + seqs + ` ORDER BY due_at LIMIT 1)`
	}
	return `SELECT top, ` + writers + `, drawn, ` + due("false") + `, ` + due("true") + `,
		(SELECT count(*) FROM {outbox_relays} WHERE expires_at > {now}), {now}
	FROM (SELECT coalesce(max(seq), $2) AS top, ` + drawn + ` AS drawn FROM {outbox} WHERE seq > $2) t`
}

// Probed is what a probe learnt.
type Probed struct {
	// HeldAt and OutageAt are when ReadHeld next has a row of each kind, on this
	// process's clock, or zero for never.
	HeldAt, OutageAt time.Time

	Relays int
	Now    time.Time // by the database's clock

	// SetBack says that seqs are being drawn again, as after a restore. The cursor
	// and whatever else rests on them must start afresh.
	SetBack bool
}

// Probe is an idle relay's one query. It tells c whether there is anything to
// read and how far its floor may rise. skipHeld is the held rows that the relay has.
func (t Table) Probe(ctx context.Context, c *Cursor, shards int64, skipHeld []int64) (Probed, error) {
	var (
		top, drawn        int64
		relays            int
		writers           string
		held, outage, now time.Time
	)
	query, sql := t.core.Query, t.sql.queries().idleProbe
	if c.Behind() {
		query, sql = t.core.QueryIndexed, t.sql.queries().probe
	}
	err := query(ctx, driver.SQL(sql, shards, c.highest, c.settled, notNil(skipHeld)).
		Into(&top, &writers, &drawn, driver.Time(&held), driver.Time(&outage), &relays, driver.Time(&now)))
	switch {
	case err != nil:
		return Probed{}, err
	case drawn < c.drawn:
		t.core.Log.WarnContext(ctx, "outbox: the sequence went back, so the relay reads from the start", "from", c.drawn, "to", drawn)
		return Probed{SetBack: true}, nil
	case c.drawn == 0 && drawn > 0 && top > drawn:
		t.core.Log.ErrorContext(ctx, "outbox: the sequence is behind the table, so keys can lose their order: set it past the highest seq",
			"sequence", drawn, "highest", top)
	}
	c.probed(top, drawn, strings.Fields(writers))
	local := func(at time.Time) time.Time {
		if at.IsZero() {
			return at
		}
		return time.Now().Add(at.Sub(now))
	}
	return Probed{HeldAt: local(held), OutageAt: local(outage), Relays: relays, Now: now}, nil
}
