package sagadb

import (
	"context"

	"github.com/onceward/onceward/internal/storage/driver"
)

// Brief is enough of an instance to choose which to show.
type Brief struct {
	ID, Key, Parent string
	Status          Status

	// Failing says that it has failed or is being retried. One that was only
	// cancelled, as the siblings of a failed child are, has not.
	Failing bool

	// ParentStep is the step that started it. Only Family reads that.
	ParentStep string
}

const (
	hasFailed    = `(failed_step <> '' AND NOT cancelled OR ` + failing + `)`
	briefColumns = `s.id, s.key, s.parent_id, s.status, ` + hasFailed
)

func (b *Brief) fields() []any {
	return []any{&b.ID, &b.Key, &b.Parent, (*string)(&b.Status), &b.Failing, &b.ParentStep}
}

// Briefs returns those of some instances that exist, in no order.
func (t Table) Briefs(ctx context.Context, ids []string) (all []Brief, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(`SELECT `+briefColumns+`, '' FROM {sagas} s WHERE id `+t.sql.among(), ids).
		Each(driver.Scan(driver.Append(&all), (*Brief).fields)))
	return all, err
}

// Family returns every descendant of a root, in no order. There are at most 10,000.
func (t Table) Family(ctx context.Context, rootID string) (all []Brief, err error) {
	const sql = `SELECT ` + briefColumns + `, c.step FROM {saga_children} c JOIN {sagas} s ON s.id = c.child_id WHERE c.root_id = $1`
	err = t.core.QueryIndexed(ctx, driver.SQL(sql, rootID).Each(driver.Scan(driver.Append(&all), (*Brief).fields)))
	return all, err
}
