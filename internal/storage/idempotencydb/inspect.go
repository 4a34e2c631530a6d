package idempotencydb

import (
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Traced is a record without its result, unless that is a failure.
type Traced struct {
	ID
	CreatedAt            time.Time
	State, CorrelationID string
	Failure              []byte
}

// Correlations reads the correlation ids of the records with a key.
func (*Table) Correlations(key string, limit int, each func(string)) storage.Op {
	return driver.SQL(`SELECT correlation_id FROM {idempotency} WHERE key = $1`, key).Limit(limit).Each(driver.Strings(each))
}

const traceSQL = `SELECT created_at, operation, state, key, scope, correlation_id,
	CASE WHEN state = 'failed' THEN result END FROM {idempotency} WHERE correlation_id = $1`

// TraceByCorrelation reads the records with a correlation id.
func (*Table) TraceByCorrelation(id string, limit int, each func(Traced)) storage.Op {
	return driver.SQL(traceSQL, id).Limit(limit).Each(driver.Scan(each, func(r *Traced) []any {
		return []any{driver.Time(&r.CreatedAt), &r.Operation, &r.State, &r.Key, &r.Scope, &r.CorrelationID, &r.Failure}
	}))
}
