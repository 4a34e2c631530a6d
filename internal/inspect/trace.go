package inspect

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage"
)

// A story is cut off at these sizes.
const (
	mostCorrelations = 20
	mostSagas        = 20
	mostRows         = 200 // from one table, for one correlation id or saga
)

// LongestID is the most that Limits.NameBytes can be, in any process.
const LongestID = 800

var limitSQL = ` LIMIT ` + strconv.Itoa(mostRows+1)

// keyUnder matches a key that is $1, a slash and more. It is a range of an
// index, since 0 follows the slash, and gives no meaning to % or _.
const keyUnder = `key > $1 || '/' AND key < $1 || '0'`

// leadSQL finds the correlation ids behind an idempotency key, a message id, or
// a saga's history. Each is one lookup in an index.
var leadSQL = []string{
	`SELECT correlation_id FROM {idempotency} WHERE key = $1`,
	`SELECT correlation_id FROM {dedup_marks} WHERE id = $1`,
	`SELECT correlation_id FROM {outbox_held} WHERE id = $1`,
	`SELECT correlation_id FROM {lag} WHERE id = $1`,
	`SELECT correlation_id FROM {saga_history} WHERE saga_id = $1`,
}

// namesSaga is the ways in which an id names a saga, each with an index.
var namesSaga = []string{
	`id = $1`,
	`key = $1 AND latest`, `key = $1 AND NOT latest`,
	keyUnder + ` AND latest`, keyUnder + ` AND NOT latest`,
}

// The outbox has no index but its order, because every write pays for one. So a
// trace reads it through, which takes long only while there is a backlog.
const pendingLeadSQL = `SELECT correlation_id FROM {outbox} WHERE id = $1`

// Trace tells the story behind an idempotency key, a correlation id, a message
// id, or a saga's id or key, or the part of that key before a slash. If the
// tables keep nothing of it, the error matches onceward.ErrNotFound.
func (d *Inspector) Trace(ctx context.Context, id string) (Trace, error) {
	if err := check.Name("the id to trace", id, LongestID); err != nil {
		return Trace{}, err
	}
	t := &tracer{Inspector: d, messages: map[string]*message{}}
	if err := t.trace(ctx, id); err != nil {
		return Trace{}, fmt.Errorf("trace %.80q: %w", id, err)
	}
	return t.story, nil
}

// tracer gathers one story.
type tracer struct {
	*Inspector
	story    Trace
	messages map[string]*message
	order    []*message
	sagas    []string
}

func (t *tracer) trace(ctx context.Context, id string) error {
	leads := []string{id}
	follow := func(sql string) storage.Statement {
		return t.rows(sql, id, func(row storage.Row) error {
			var lead string
			err := row.Scan(&lead)
			t.note(&leads, lead, mostCorrelations)
			return err
		})
	}
	stmts := []storage.Statement{t.Core.UseIndexes()}
	for _, condition := range namesSaga {
		stmts = append(stmts, t.rows(`SELECT id, correlation_id FROM {sagas} WHERE `+condition, id, func(row storage.Row) error {
			var saga, lead string
			err := row.Scan(&saga, &lead)
			t.note(&t.sagas, saga, mostSagas)
			t.note(&leads, lead, mostCorrelations)
			return err
		}))
	}
	for _, sql := range leadSQL {
		stmts = append(stmts, follow(sql))
	}
	if err := t.Core.Query(ctx, stmts...); err != nil {
		return err
	}
	if len(leads) == 1 {
		if err := t.Core.Query(ctx, follow(pendingLeadSQL)); err != nil {
			return err
		}
	}

	if err := t.readPending(ctx, id, leads); err != nil {
		return err
	}
	// What was asked for is read by its own id, since it may have no correlation
	// id, or one with more rows than a story holds.
	stmts = []storage.Statement{
		t.Core.UseIndexes(),
		t.rows(heldSQL+`id = $1`, id, t.scanHeld),
		t.rows(marksSQL+`id = $1`, id, t.scanMark),
		t.rows(timedSQL+`id = $1`, id, t.scanTimed),
		t.rows(sagaBarriersSQL, id, t.scanBarrier),
	}
	for _, lead := range leads {
		stmts = append(stmts,
			t.rows(requestsSQL, lead, t.scanRequest),
			t.rows(heldSQL+`correlation_id = $1`, lead, t.scanHeld),
			t.rows(marksSQL+`correlation_id = $1 AND correlation_id <> ''`, lead, t.scanMark),
			t.rows(timedSQL+`correlation_id = $1 AND consumer_group = ''`, lead, t.scanTimed),
			t.rows(barriersSQL, lead, t.scanBarrier),
			t.rows(startedSagasSQL, lead, t.scanSagaID),
			t.rows(touchedSagasSQL, lead, t.scanSagaID))
	}
	if err := t.Core.Query(ctx, stmts...); err != nil {
		return err
	}
	if err := t.tellMessages(ctx); err != nil {
		return err
	}
	if err := t.tellSagas(ctx); err != nil {
		return err
	}
	if len(t.story.Entries) == 0 {
		return onceward.ErrNotFound
	}
	t.story.CorrelationIDs = slices.DeleteFunc(leads, func(lead string) bool {
		return !slices.ContainsFunc(t.story.Entries, func(e Entry) bool { return e.CorrelationID == lead })
	})
	t.story.sort()
	return nil
}

// rows returns a statement that scans at most mostRows, and notes if there were more.
func (t *tracer) rows(sql, arg string, scan func(storage.Row) error) storage.Statement {
	return t.limited(storage.Statement{SQL: sql, Args: []any{arg}, Row: scan})
}

func (t *tracer) limited(s storage.Statement) storage.Statement {
	scan, n := s.Row, 0
	s.SQL += limitSQL
	s.Row = func(row storage.Row) error {
		if n++; n > mostRows {
			t.story.Truncated = true
			return nil
		}
		return scan(row)
	}
	return s
}

// note adds a new value to a list of at most so many.
func (t *tracer) note(list *[]string, value string, most int) {
	switch {
	case value == "" || slices.Contains(*list, value):
	case len(*list) == most:
		t.story.Truncated = true
	default:
		*list = append(*list, value)
	}
}

func (t *tracer) tell(e Entry) { t.story.Entries = append(t.story.Entries, e) }

const requestsSQL = `SELECT created_at, operation, state, key, scope, correlation_id,
	CASE WHEN state = 'failed' THEN result END FROM {idempotency} WHERE correlation_id = $1`

func (t *tracer) scanRequest(row storage.Row) error {
	e := Entry{Kind: KindRequest}
	var failure []byte
	err := row.Scan(storage.Time(&e.At), &e.Name, &e.State, &e.Key, &e.Scope, &e.CorrelationID, &failure)
	e.Error = storederr.Decode(failure).Error()
	t.tell(e)
	return err
}
