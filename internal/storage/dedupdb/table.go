package dedupdb

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/migrate"
)

// Table is the Backend in SQL. It also makes the statements that put marks in
// a handler's own transaction.
type Table struct{ Core *storage.Core }

// New returns the marks in core.
func New(core *storage.Core) Table { return Table{core} }

// NewTableStore returns core's Table, with core's settings.
func NewTableStore(core *storage.Core) *Store { return NewStore(Table{core}, core.Hooks, core.Limits) }

func (m Mark) args(expiry any, more ...any) []any {
	return append([]any{m.ID, m.Group, m.Topic, m.CorrelationID, expiry}, more...)
}

func (c *Claim) win(row storage.Row) error {
	c.Won = true
	return row.Scan(&c.Spent)
}

// Mark returns the statement that marks a message as done, if it is new or due.
func (Table) Mark(m Mark, c *Claim) storage.Statement {
	return storage.Statement{SQL: markSQL, Args: m.args(m.Retention.Microseconds()), Row: c.win}
}

// Read returns the statement that says why c was not won. It must follow the
// claim as a statement of its own, to see the commit that the claim waited for.
func (Table) Read(m Mark, c *Claim) storage.Statement {
	return storage.Statement{SQL: readSQL, Args: []any{m.ID, m.Group}, Row: func(row storage.Row) error {
		var due, now time.Time
		err := row.Scan((*string)(&c.State), storage.Time(&due), storage.Time(&now))
		c.Wait = max(due.Sub(now), 0)
		return err
	}}
}

// MarkNew returns the statements that give state, Done or Retrying, to those
// messages of one group that have no mark, and call won with the id of each.
func (t Table) MarkNew(batch []Mark, state State, won func(id string)) []storage.Statement {
	// Every process locks in one order, so that batches do not deadlock on marks.
	batch = slices.Clone(batch)
	slices.SortFunc(batch, func(a, b Mark) int { return strings.Compare(a.ID, b.ID) })
	retention, rest := batch[0].Retention.Microseconds(), []any{string(state), 1, nil}
	if state == Retrying {
		rest = []any{string(state), 0, 0}
	}
	var id string
	scan := func(row storage.Row) error {
		err := row.Scan(&id)
		won(id)
		return err
	}
	if t.Core.Dialect != storage.Postgres {
		stmts := make([]storage.Statement, len(batch))
		for i, m := range batch {
			stmts[i] = storage.Statement{SQL: markNewSQL, Args: m.args(retention, rest...), Row: scan}
		}
		return stmts
	}
	ids, topics, correlations := make([]string, len(batch)), make([]string, len(batch)), make([]string, len(batch))
	for i, m := range batch {
		ids[i], topics[i], correlations[i] = m.ID, m.Topic, m.CorrelationID
	}
	args := append([]any{ids, batch[0].Group, topics, correlations, retention}, rest...)
	return []storage.Statement{{SQL: postgresMarkNewSQL, Args: args, Row: scan}}
}

// States returns the statement that calls found for each id that has a mark.
func (t Table) States(group string, ids []string, found func(id string, state State)) storage.Statement {
	sql := sqliteStatesSQL
	if t.Core.Dialect == storage.Postgres {
		sql = postgresStatesSQL
	}
	return storage.Statement{SQL: sql, Args: []any{ids, group}, Row: func(row storage.Row) error {
		var id, state string
		err := row.Scan(&id, &state)
		found(id, State(state))
		return err
	}}
}

// Claim implements Backend.
func (t Table) Claim(ctx context.Context, m Mark, ttl time.Duration) (c Claim, err error) {
	args := m.args((ttl + m.Retention).Microseconds(), m.Owner, ttl.Microseconds())
	err = t.Core.Run(ctx, storage.Statement{SQL: claimSQL, Args: args, Row: c.win}, t.Read(m, &c))
	return c, err
}

// Renew implements Backend.
func (t Table) Renew(ctx context.Context, m Mark, ttl time.Duration) (bool, error) {
	args := []any{m.ID, m.Group, m.Owner, ttl.Microseconds(), (ttl + m.Retention).Microseconds()}
	return t.change(ctx, storage.Statement{SQL: renewSQL, Args: args})
}

// Settle implements Backend.
func (t Table) Settle(ctx context.Context, m Mark, s Settlement) (bool, error) {
	return t.SettleUnleased(ctx, m, s, -1)
}

// SettleUnleased records a try that began after spent attempts and was rolled
// back. It reports false if another try has been recorded since.
func (t Table) SettleUnleased(ctx context.Context, m Mark, s Settlement, spent int) (bool, error) {
	var expiry, due any
	var park storage.Statement
	if s.State == Parked {
		park = storage.Statement{SQL: parkSQL, Args: []any{m.ID, m.Group, m.Owner, m.Retention.Microseconds(), PackHead(s.Message), payloadOf(s.Message)}}
	} else {
		expiry = s.Delay.Microseconds() + m.Retention.Microseconds()
	}
	if s.State == Retrying {
		due = s.Delay.Microseconds()
	}
	return t.change(ctx, storage.Statement{SQL: settleSQL, Args: m.args(expiry, string(s.State), s.Attempts, m.Owner, due, s.Error, spent)}, park)
}

// change commits the statements, and reports whether the first changed a row.
func (t Table) change(ctx context.Context, stmts ...storage.Statement) (bool, error) {
	var n int64
	stmts[0].Affected = &n
	err := t.Core.Run(ctx, stmts...)
	return err == nil && n > 0, err
}

// Prune deletes the expired marks of every group, and returns how many.
func (t Table) Prune(ctx context.Context) (int64, error) { return t.Core.Prune(ctx, pruneSQL) }

// Attend implements Backend.
func (t Table) Attend(ctx context.Context, work func(<-chan struct{}, time.Duration)) error {
	if err := migrate.Check(ctx, t.Core); err != nil {
		return err
	}
	watcher := t.Core.Watch(replaySubject)
	defer watcher.Close()
	var pruning sync.WaitGroup
	defer pruning.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	pruning.Go(func() { t.Core.KeepPruning(ctx, "dedup: pruning marks", pruneSQL) })
	work(watcher.C(), 5*time.Second)
	return nil
}
