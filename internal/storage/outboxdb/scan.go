package outboxdb

import (
	"context"
	"math"

	"github.com/onceward/onceward/internal/storage/driver"
)

// This file lets a relay look past the rows that it has no room for.

// Stub is a row without its content.
type Stub struct {
	Seq        int64
	Topic, Key string
	Size       int
}

const (
	scanSQL = `SELECT seq, topic, key, ` + size + ` FROM {outbox} o WHERE seq > $2 AND ` + mine + ` AND ` + unblocked + ` ORDER BY seq LIMIT $3`
	peekSQL = `SELECT seq FROM {outbox} WHERE seq > $2 AND topic <> $3 AND ` + mine + ` ORDER BY seq LIMIT 1`
)

// Scan calls each for about so many rows above floor, in order, apart from those of
// blocked keys. It returns the next floor, and whether it found all there was. Like
// c's own, a floor never passes a seq that may still be committed.
func (t Table) Scan(ctx context.Context, c *Cursor, shards, floor int64, rows int, each func(*Stub)) (next int64, all bool, err error) {
	if floor >= c.settled {
		rows = math.MaxInt32 // another scan would begin at the same place
	}
	var s Stub
	var found int64
	dest := []any{&s.Seq, &s.Topic, &s.Key, &s.Size}
	err = t.core.QueryIndexed(ctx, driver.SQL(scanSQL, shards, floor, rows).Count(&found).Each(func(row driver.Row) error {
		if err := row.Scan(dest...); err != nil {
			return err
		}
		each(&s)
		return nil
	}))
	if all = found < int64(rows); all {
		s.Seq = c.settled
	}
	return max(floor, min(s.Seq, c.settled)), all, err
}

// Peek reports whether a row above floor has another topic than this one. It costs a
// fraction of a Scan.
func (t Table) Peek(ctx context.Context, shards, floor int64, topic string) (bool, error) {
	var seq int64
	err := t.core.QueryIndexed(ctx, driver.SQL(peekSQL, shards, floor, topic).Into(&seq))
	return seq != 0, err
}

func fetchSQL(among string) string {
	return `SELECT seq, ` + stored + ` FROM {outbox} WHERE seq ` + among + ` AND ` + mine + ` ORDER BY seq`
}

// Fetch is Read for rows that a Scan has found.
func (t Table) Fetch(ctx context.Context, shards int64, seqs []int64, each func(*Row)) error {
	var r Row
	_, err := t.read(ctx, Page{}, driver.SQL(t.sql.queries().fetch, shards, seqs), &r, r.scanner(), each)
	return err
}
