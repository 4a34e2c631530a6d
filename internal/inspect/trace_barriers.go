package inspect

import (
	"slices"

	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage"
)

const (
	barrierColumns = `SELECT created_at, participant, state, key, correlation_id, CASE WHEN state = 'refused' THEN answer END FROM `

	barriersSQL = barrierColumns + `{barriers} WHERE correlation_id = $1 AND correlation_id <> ''`

	// An action's key begins with its saga's id, which finds the rows of a
	// participant that was not passed the correlation id. The participant leads
	// the index, so this hops from each to the next.
	sagaBarriersSQL = `WITH RECURSIVE p (name) AS (
			SELECT min(participant) FROM {barriers}
			UNION ALL SELECT (SELECT min(participant) FROM {barriers} WHERE participant > name) FROM p WHERE name IS NOT NULL)
		` + barrierColumns + `p CROSS JOIN {barriers} WHERE participant = name AND ` + keyUnder
)

func (t *tracer) scanBarrier(row storage.Row) error {
	e := Entry{Kind: KindBarrier}
	var refusal []byte
	err := row.Scan(storage.Time(&e.At), &e.Name, &e.State, &e.Key, &e.CorrelationID, &refusal)
	e.Error = storederr.Decode(refusal).Error()
	if !slices.ContainsFunc(t.story.Entries, func(told Entry) bool { return told.Kind == e.Kind && told.Name == e.Name && told.Key == e.Key }) {
		t.tell(e)
	}
	return err
}
