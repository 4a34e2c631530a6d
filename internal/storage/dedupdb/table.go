package dedupdb

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/migrate"
	"github.com/onceward/onceward/internal/storage/suspectdb"
	"github.com/onceward/onceward/internal/work/probation"
)

// Table is the Backend in SQL. It also makes the operations that put marks in
// a handler's own transaction.
type Table struct {
	core *storage.Core
	sql  statements
}

// statements is the SQL that differs between dialects.
type statements interface {
	// markNew inserts the marks in order, with these arguments after their names.
	markNew(batch []Mark, rest []any, won func(driver.Row) error) driver.Op

	// statesSQL reads the id and the state of group $2's marks for the ids $1.
	statesSQL() string
}

// New returns the marks in core.
func New(core *storage.Core) Table {
	return Table{core, dialect.Choose[statements](core.Dialect, postgres{}, sqlite{})}
}

// NewTableStore returns core's Table, with core's settings.
func NewTableStore(core *storage.Core) *Store { return NewStore(New(core), core.Hooks, core.Limits) }

func (m Mark) args(expiry any, more ...any) []any {
	return append([]any{m.ID, m.Group, m.Topic, m.CorrelationID, expiry}, more...)
}

func (c *Claim) win(row driver.Row) error {
	c.Won = true
	return row.Scan(&c.Spent)
}

// Mark marks a message as done, if it is new or due. It waits for any other
// transaction that has marked it.
func (Table) Mark(m Mark, c *Claim) storage.Op {
	return driver.SQL(markSQL, m.args(m.Retention.Microseconds())...).Each(c.win)
}

// Read says why c was not won. It must follow the claim as an operation of its
// own, to see the commit that the claim waited for.
func (Table) Read(m Mark, c *Claim) storage.Op {
	return driver.SQL(readSQL, m.ID, m.Group).Each(func(row driver.Row) error {
		var due, now time.Time
		err := row.Scan((*string)(&c.State), driver.Time(&due), driver.Time(&now))
		c.Wait = max(due.Sub(now), 0)
		return err
	})
}

// MarkNew gives state, Done or Retrying, to those messages of one group that have
// no mark, and calls won with the id of each.
func (t Table) MarkNew(batch []Mark, state State, won func(id string)) storage.Op {
	// Every process locks in one order, so that batches do not deadlock on marks.
	batch = slices.Clone(batch)
	slices.SortFunc(batch, func(a, b Mark) int { return strings.Compare(a.ID, b.ID) })
	retention := batch[0].Retention.Microseconds()
	rest := []any{retention, string(state), 1, nil}
	if state == Retrying {
		rest = []any{retention, string(state), 0, 0}
	}
	var id string
	return t.sql.markNew(batch, rest, func(row driver.Row) error {
		err := row.Scan(&id)
		won(id)
		return err
	})
}

// States calls found for each id that has a mark.
func (t Table) States(group string, ids []string, found func(id string, state State)) storage.Op {
	return driver.SQL(t.sql.statesSQL(), ids, group).Each(func(row driver.Row) error {
		var id, state string
		err := row.Scan(&id, &state)
		found(id, State(state))
		return err
	})
}

// Claim implements Backend.
func (t Table) Claim(ctx context.Context, m Mark, ttl time.Duration) (c Claim, err error) {
	args := m.args((ttl + m.Retention).Microseconds(), m.Owner, ttl.Microseconds())
	err = t.core.Run(ctx, driver.SQL(claimSQL, args...).Each(func(row driver.Row) error {
		c.Won = true
		return row.Scan(&c.Spent, &c.Suspect)
	}), t.Read(m, &c))
	return c, err
}

var leases = &storage.Leases[struct{}]{Leases: dialect.Leases{
	Table:   `{dedup_marks}`,
	Columns: `id text, consumer_group text, owner text, ttl bigint, expiry bigint`,
	Held:    `t.id = c.id AND t.consumer_group = c.consumer_group AND t.owner = c.owner AND t.state = 'running'`,
	Set:     `due_at = {after c.ttl}, expires_at = {after c.expiry}`,
}}

// Renew implements Backend.
func (t Table) Renew(ctx context.Context, m Mark, ttl time.Duration) (bool, error) {
	args := []any{m.ID, m.Group, m.Owner, ttl.Microseconds(), (ttl + m.Retention).Microseconds()}
	if _, held, err := leases.Renew(ctx, t.core, args...); !errors.Is(err, storage.ErrRowLocked) {
		return held, err
	}
	// Each copy's claim locks the row, so in a flood of copies the owner must queue for it too.
	var rows int64
	err := t.core.Run(ctx, t.core.Dialect.LimitLockWait(storage.RenewalLockWait), driver.SQL(renewSQL, args...).Count(&rows))
	return err == nil && rows > 0, err
}

// ExtendLeases adds d to the lease of every running mark.
func (Table) ExtendLeases(d time.Duration) storage.Op {
	const running = "state = 'running'"
	return driver.Ops{storage.ExtendLeases("{dedup_marks}", "due_at", running, d), storage.ExtendLeases("{dedup_marks}", "expires_at", running, d)}
}

// Settle implements Backend.
func (t Table) Settle(ctx context.Context, m Mark, s Settlement) (bool, error) {
	return t.SettleUnleased(ctx, m, s, -1)
}

// SettleUnleased records a try that began after spent attempts and was rolled
// back. It reports false if another try has been recorded since.
func (t Table) SettleUnleased(ctx context.Context, m Mark, s Settlement, spent int) (bool, error) {
	var expiry, due any
	var park driver.Op
	if s.State == Parked {
		park = driver.SQL(parkSQL, m.ID, m.Group, m.Owner, m.Retention.Microseconds(), PackHead(s.Message), driver.NotNull(s.Message.Payload))
	} else {
		expiry = s.Delay.Microseconds() + m.Retention.Microseconds()
	}
	if s.State == Retrying {
		due = s.Delay.Microseconds()
	}
	return t.core.Change(ctx, driver.SQL(settleSQL, m.args(expiry, string(s.State), s.Attempts, m.Owner, due, s.Error, spent)...), park)
}

// Prune deletes the expired marks of every group, and returns how many.
func (t Table) Prune(ctx context.Context) (int64, error) { return t.core.Prune(ctx, pruneSQL) }

// Maintain implements Backend.
func (t Table) Maintain(ctx context.Context, work func(<-chan struct{}, time.Duration)) error {
	if err := migrate.Check(ctx, t.core); err != nil {
		return err
	}
	watcher := t.core.Watch(replaySubject)
	defer watcher.Close()
	var pruning sync.WaitGroup
	defer pruning.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	pruning.Go(func() { t.core.KeepPruning(ctx, "dedup: pruning marks", t.Prune) })
	work(watcher.C(), 5*time.Second)
	return nil
}

// Court implements Backend.
func (t Table) Court(group string) probation.Court {
	return suspectdb.New(t.core, "group:"+group).Court()
}
