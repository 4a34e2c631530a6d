package sagadb

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/rowcount"
)

// Instance is a row as it is shown. Only Get and GetByKey read its state.
type Instance struct {
	ID, Kind, Key, Status, Plan, Step string
	Attempts                          int
	Error, FailedStep                 string
	Failure, State                    []byte
	CorrelationID                     string
	CreatedAt, UpdatedAt              time.Time

	// Flow is for ParseFlow. Since and Until bound a wait that has begun.
	Parent, Flow string
	Since, Until time.Time
}

const instanceColumns = `id, kind, key, status, plan, step, attempts, error, failed_step, failure, correlation_id, created_at, updated_at,
	parent_id, flow, waits_since, waits_until`

func (i *Instance) fields() []any {
	return []any{
		&i.ID, &i.Kind, &i.Key, &i.Status, &i.Plan, &i.Step, &i.Attempts, &i.Error, &i.FailedStep, &i.Failure,
		&i.CorrelationID, driver.Time(&i.CreatedAt), driver.Time(&i.UpdatedAt),
		&i.Parent, &i.Flow, driver.Time(&i.Since), driver.Time(&i.Until),
	}
}

// Get returns an instance, or onceward.ErrNotFound.
func (t Table) Get(ctx context.Context, id string) (Instance, error) {
	return t.get(ctx, `id = $1`, id)
}

// GetByKey returns a key's latest instance, or onceward.ErrNotFound.
func (t Table) GetByKey(ctx context.Context, kind, key string) (Instance, error) {
	return t.get(ctx, `key = $1 AND kind = $2 AND latest`, key, kind)
}

func (t Table) get(ctx context.Context, where string, args ...any) (i Instance, err error) {
	err = t.core.Query(ctx, driver.SQL(`SELECT `+instanceColumns+`, state FROM {sagas} WHERE `+where, args...).Into(append(i.fields(), &i.State)...))
	if err == nil && i.ID == "" {
		err = onceward.ErrNotFound
	}
	return i, err
}

// IsProcess reports whether i is an instance of a process.
func (i *Instance) IsProcess() bool { return (&Record{Plan: i.Plan}).IsProcess() }

// IsBranch reports whether i runs one of its parent's parallel steps.
func (i *Instance) IsBranch() bool { return (&Record{Kind: i.Kind}).IsBranch() }

// GetAll returns, by id, those of some instances that exist.
func (t Table) GetAll(ctx context.Context, ids []string) (map[string]Instance, error) {
	all := make(map[string]Instance, len(ids))
	if len(ids) == 0 {
		return all, nil
	}
	err := t.core.QueryIndexed(ctx, driver.SQL(`SELECT `+instanceColumns+` FROM {sagas} WHERE id `+t.sql.among(), ids).
		Each(driver.Scan(func(i Instance) { all[i.ID] = i }, (*Instance).fields)))
	return all, err
}

// Lookup returns the instance whose id is name, or else each kind's latest with that
// key, or else those that had the key before.
func (t Table) Lookup(ctx context.Context, name string, limit int) (list []Instance, err error) {
	for _, where := range []string{`id = $1`, `key = $1 AND latest`, `key = $1 AND NOT latest`} {
		err = t.core.QueryIndexed(ctx, driver.SQL(`SELECT `+instanceColumns+` FROM {sagas} WHERE `+where, name).Limit(limit).
			Each(driver.Scan(driver.Append(&list), (*Instance).fields)))
		if err != nil || len(list) > 0 {
			break
		}
	}
	return list, err
}

// afterEveryID sorts after every ULID.
const afterEveryID = "~"

const (
	listAllSQL = `SELECT ` + instanceColumns + ` FROM {sagas} WHERE id < $1 ORDER BY id DESC LIMIT $2`

	// The row comparison keeps this on the index of statuses.
	listPairSQL = `SELECT ` + instanceColumns + ` FROM {sagas}
		WHERE (status, kind, id) < ($3, $4, $1) AND status = $3 AND kind = $4 ORDER BY status DESC, kind DESC, id DESC LIMIT $2`

	nextPairSQL = `SELECT status, kind FROM {sagas} WHERE (status, kind, id) > ($1, $2, '` + afterEveryID + `') ORDER BY status, kind, id LIMIT 1`
)

// List returns the newest instances before an id. An empty argument matches all.
//
// One index serves every filter: it hops from each pair of a status and a kind to
// the next, and merges the pages of those that match.
func (t Table) List(ctx context.Context, ofKind, ofStatus, before string, limit int) (list []Instance, err error) {
	before, collect := cmp.Or(before, afterEveryID), driver.Scan(driver.Append(&list), (*Instance).fields)
	if ofKind == "" && ofStatus == "" {
		err := t.core.QueryIndexed(ctx, driver.SQL(listAllSQL, before, limit).Each(collect))
		return list, err
	}

	var pages driver.Ops
	for status, kind := ofStatus, ""; ; {
		found, err := rowcount.Next(ctx, t.core, nextPairSQL, &status, &kind)
		if err != nil {
			return nil, err
		}
		if !found || ofStatus != "" && status != ofStatus {
			break
		}
		if ofKind == "" || kind == ofKind {
			pages = append(pages, driver.SQL(listPairSQL, before, limit, status, kind).Each(collect))
		}
	}
	if err := t.core.QueryIndexed(ctx, pages...); err != nil {
		return nil, err
	}
	slices.SortFunc(list, func(a, b Instance) int { return strings.Compare(b.ID, a.ID) })
	// One that changed its status between two statements was read twice.
	list = slices.CompactFunc(list, func(a, b Instance) bool { return a.ID == b.ID })
	return list[:min(len(list), limit)], nil
}
