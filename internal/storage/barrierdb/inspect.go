package barrierdb

import (
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Traced is a row without its answer, unless that is a refusal.
type Traced struct {
	CreatedAt                              time.Time
	Participant, State, Key, CorrelationID string
	Refusal                                []byte
}

func (r *Traced) fields() []any {
	return []any{driver.Time(&r.CreatedAt), &r.Participant, &r.State, &r.Key, &r.CorrelationID, &r.Refusal}
}

const (
	selectTraced = `SELECT created_at, participant, state, key, correlation_id, CASE WHEN state = 'refused' THEN answer END FROM `

	byCorrelationSQL = selectTraced + `{barriers} WHERE correlation_id = $1 AND correlation_id <> ''`

	// The participant leads the index, so this hops from each to the next.
	bySagaSQL = `WITH RECURSIVE p (name) AS (
			SELECT min(participant) FROM {barriers}
			UNION ALL SELECT (SELECT min(participant) FROM {barriers} WHERE participant > name) FROM p WHERE name IS NOT NULL)
		` + selectTraced + `p CROSS JOIN {barriers} WHERE participant = name AND ` + dialect.KeyUnder
)

// TraceByCorrelation reads the rows with a correlation id.
func (Table) TraceByCorrelation(id string, limit int, each func(Traced)) storage.Op {
	return driver.SQL(byCorrelationSQL, id).Limit(limit).Each(driver.Scan(each, (*Traced).fields))
}

// TraceBySaga reads the rows of a saga's actions, whose keys begin with its id. It
// finds those of a participant that was not passed the correlation id.
func (Table) TraceBySaga(id string, limit int, each func(Traced)) storage.Op {
	return driver.SQL(bySagaSQL, id).Limit(limit).Each(driver.Scan(each, (*Traced).fields))
}
