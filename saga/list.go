package saga

import (
	"context"
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/storage"
)

// afterEveryID sorts after every ULID.
const afterEveryID = "~"

const (
	listAllSQL = `SELECT ` + instanceColumns + ` FROM {sagas} WHERE id < $1 ORDER BY id DESC LIMIT $2`

	// The row comparison keeps this on the index of statuses.
	listPairSQL = `SELECT ` + instanceColumns + ` FROM {sagas}
		WHERE (status, kind, id) < ($3, $4, $1) AND status = $3 AND kind = $4 ORDER BY status DESC, kind DESC, id DESC LIMIT $2`

	nextPairSQL = `SELECT status, kind FROM {sagas} WHERE (status, kind, id) > ($1, $2, '` + afterEveryID + `') ORDER BY status, kind, id LIMIT 1`
)

// list returns the newest instances before an id. One index serves every
// filter: it hops from each pair of a status and a kind to the next, and merges
// the pages of those that match.
func (in *Instances) list(ctx context.Context, filter Filter, before string, limit int) (list []Instance, err error) {
	collect := func(row storage.Row) error {
		list = append(list, Instance{})
		return list[len(list)-1].scan(row)
	}
	stmts := []storage.Statement{in.core.UseIndexes()}
	if filter.Kind == "" && filter.Status == "" {
		err := in.core.Query(ctx, append(stmts, storage.Statement{SQL: listAllSQL, Args: []any{before, limit}, Row: collect})...)
		return list, err
	}

	for status, kind := string(filter.Status), ""; ; {
		var found int64
		next := storage.Statement{SQL: nextPairSQL, Args: []any{status, kind}, Row: storage.Into(&status, &kind), Affected: &found}
		if err := in.core.Query(ctx, in.core.UseIndexes(), next); err != nil {
			return nil, err
		}
		if found == 0 || filter.Status != "" && Status(status) != filter.Status {
			break
		}
		if filter.Kind == "" || kind == filter.Kind {
			stmts = append(stmts, storage.Statement{SQL: listPairSQL, Args: []any{before, limit, status, kind}, Row: collect})
		}
	}
	if len(stmts) == 1 {
		return nil, nil
	}
	if err := in.core.Query(ctx, stmts...); err != nil {
		return nil, err
	}
	slices.SortFunc(list, func(a, b Instance) int { return strings.Compare(b.ID, a.ID) })
	// One that changed its status between two statements was read twice.
	list = slices.CompactFunc(list, func(a, b Instance) bool { return a.ID == b.ID })
	return list[:min(len(list), limit)], nil
}
