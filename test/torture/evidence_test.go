package torture

import (
	"encoding/json"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/test/torture/books"
)

// evidence is what the checker goes by, besides the clients' record. None of it
// comes from the library's tables, or through its code.
type evidence struct {
	steps              []step
	accounts           []account
	posted, statements []books.Entry
	witnessed          []books.Entry // in the order in which RabbitMQ got them
}

type step struct {
	Request string
	Step    books.Step
	ID      int64
}

type account struct {
	ID      int
	Balance int64
}

func rows[T any](t *testing.T, tx pgx.Tx, sql string) []T {
	result, _ := tx.Query(t.Context(), sql)
	all, err := pgx.CollectRows(result, pgx.RowToStructByPos[T])
	require.NoError(t, err)
	return all
}

// settle checks the rules until it has found what is expected for a while, or
// nothing has changed for a minute. Work that is still under way looks like a
// broken rule, and work that is wrongly repeated may be the last to arrive.
func (r *rig) settle(t *testing.T, l *load, expected func(*findings) bool) *findings {
	deliveries, err := r.channel(t).Consume(r.witness(), "", true, false, false, false, nil)
	require.NoError(t, err)
	var mu sync.Mutex
	var witnessed []books.Entry
	go func() {
		for d := range deliveries {
			var e books.Entry
			assert.NoError(t, json.Unmarshal(d.Body, &e))
			mu.Lock()
			witnessed = append(witnessed, e)
			mu.Unlock()
		}
	}()

	conn, tick := r.connect(t), time.NewTicker(time.Second)
	defer tick.Stop()
	for last, changed := (tally{}), time.Now(); ; <-tick.C {
		mu.Lock()
		e := evidence{witnessed: slices.Clone(witnessed)}
		mu.Unlock()
		require.NoError(t, pgx.BeginTxFunc(t.Context(), conn, pgx.TxOptions{IsoLevel: pgx.RepeatableRead}, func(tx pgx.Tx) error {
			e.steps, e.accounts = rows[step](t, tx, `TABLE steps`), rows[account](t, tx, `SELECT id, balance FROM accounts`)
			e.posted, e.statements = rows[books.Entry](t, tx, `TABLE posted`), rows[books.Entry](t, tx, `TABLE statements`)
			return nil
		}))
		found := check(l.calls, e)
		if found.tally != last {
			last, changed = found.tally, time.Now()
		}
		if quiet := time.Since(changed); quiet > time.Minute || expected(found) && quiet > pastTheLease {
			return found
		}
	}
}
