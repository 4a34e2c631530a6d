package console

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
)

const (
	lagSQL = `SELECT created_at, done_at, consumer_group <> '' FROM {lag}
		WHERE created_at > {time $1} AND created_at <= {time $2} ORDER BY created_at DESC LIMIT 200`

	bindingsSQL = `SELECT no_return, cancelled FROM {sagas} WHERE id = $1`
	undoneSQL   = `SELECT step FROM {saga_history} WHERE saga_id = $1 AND event = 'undone'`
)

func (c *Console) now(ctx context.Context) (now time.Time, err error) {
	err = c.inspector.Core.Query(ctx, storage.Statement{SQL: `SELECT {now}`, Row: storage.Into(storage.Time(&now))})
	return now, err
}

// slotLags is the lags of the messages created in each slot of a window.
type slotLags map[int][]time.Duration

// readLags reads the newest rows of each slot, so its cost does not grow with
// the traffic. It keeps the consumers' lags apart from the relay's.
func (c *Console) readLags(ctx context.Context, w window) (processed, published slotLags, err error) {
	processed, published = slotLags{}, slotLags{}
	stmts := []storage.Statement{c.inspector.Core.UseIndexes()}
	for slot := range slots {
		stmts = append(stmts, storage.Statement{
			SQL: lagSQL, Args: []any{w.endOf(slot - 1).UnixMicro(), w.endOf(slot).UnixMicro()},
			Row: func(row storage.Row) error {
				var created, done time.Time
				var consumer bool
				if err := row.Scan(storage.Time(&created), storage.Time(&done), &consumer); err != nil || done.IsZero() {
					return err
				}
				into := published
				if consumer {
					into = processed
				}
				into[slot] = append(into[slot], max(0, done.Sub(created)))
				return nil
			},
		})
	}
	return processed, published, c.inspector.Core.Query(ctx, stmts...)
}

// progress is what a saga.Instance leaves out, and the saga's page needs.
type progress struct {
	NoReturn, Cancelled bool
	undone              map[string]bool
}

func (c *Console) readProgress(ctx context.Context, id string) (progress, error) {
	p := progress{undone: map[string]bool{}}
	err := c.inspector.Core.Query(ctx, c.inspector.Core.UseIndexes(),
		storage.Statement{SQL: bindingsSQL, Args: []any{id}, Row: storage.Into(&p.NoReturn, &p.Cancelled)},
		storage.Statement{SQL: undoneSQL, Args: []any{id}, Row: func(row storage.Row) error {
			var step string
			err := row.Scan(&step)
			p.undone[step] = true
			return err
		}})
	return p, err
}
