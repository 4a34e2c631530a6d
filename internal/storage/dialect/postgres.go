package dialect

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/driver"
)

type postgres struct{}

var _ Notifier = postgres{}

func (postgres) Name() string { return "postgres" }

func (postgres) spelling() spelling {
	return spelling{
		now:         `statement_timestamp()`,
		micros:      `(%s)::bigint * interval '1 microsecond'`,
		epoch:       `timestamptz 'epoch'`,
		skip:        `FOR UPDATE SKIP LOCKED`,
		inSchema:    `"%s".`,
		placeholder: `$$$1`,
	}
}

var schemaName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_-]{0,62}$`)

func (postgres) CheckSchema(schema string) error {
	if !schemaName.MatchString(schema) {
		return check.Invalid("Schema is %q, and must be 1 to 63 ASCII letters, digits, _ or -, starting with a letter or _", schema)
	}
	return nil
}

func (postgres) ReadOnly(readOnly *bool) driver.Op {
	return driver.SQL(`SELECT current_setting('transaction_read_only')::boolean`).Into(readOnly)
}

func (postgres) Serializable(serializable *bool) driver.Op {
	return driver.SQL(`SELECT current_setting('default_transaction_isolation') = 'serializable'`).Into(serializable)
}

// A queue table swings between empty and huge faster than its statistics follow,
// and a plan cached while it was empty would read all of it for every batch. With
// the choice made for it, the planner need not run again for each batch. This also
// ends the transaction if the process stalls inside it, so that its row locks hold
// nobody up.
var postgresUseIndexes driver.Op = driver.SQL(`SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true),
	set_config('enable_hashjoin', 'off', true), set_config('enable_mergejoin', 'off', true), set_config('enable_sort', 'off', true),
	set_config('plan_cache_mode', 'force_generic_plan', true), set_config('jit', 'off', true),
	set_config('idle_in_transaction_session_timeout', '5s', true)`)

func (postgres) UseIndexes() driver.Op { return postgresUseIndexes }

// PostgresSchema is the schema in which the search path finds the library's tables,
// or would create them.
const PostgresSchema = `coalesce((SELECT n.nspname FROM pg_class t JOIN pg_namespace n ON n.oid = t.relnamespace
	WHERE t.oid = to_regclass('onceward_migrations')), current_schema(), '')::text`

func (postgres) Lock(schema, table, name string) driver.Op {
	// The lock is a hash of the table's name as a process with a schema writes it,
	// and must stay so for the releases that run beside this one.
	const lock = `pg_advisory_xact_lock(hashtextextended(`
	written := `'{` + table + `}'`
	sql := `SELECT ` + lock + written + ` || $1::text, 0))`
	if schema == "" {
		// With no schema, the first release hashes the bare name. So both are taken.
		sql += `, ` + lock + `'"' || ` + PostgresSchema + ` || '".' || ` + written + ` || $1::text, 0))`
	}
	return driver.SQL(sql, name)
}

func (postgres) LimitIdle(d time.Duration) driver.Op {
	return driver.SQL(`SELECT set_config('idle_in_transaction_session_timeout', $1::bigint::text, true)`, min(d.Milliseconds(), math.MaxInt32))
}

func (postgres) LimitLockWait(d time.Duration) driver.Op {
	return driver.SQL(`SELECT set_config('lock_timeout', $1::bigint::text, true)`, d.Milliseconds())
}

func (postgres) OneWriter() bool { return false }

// Notify has a process that names no schema also send under "", as the first release does.
func (postgres) Notify(channel, schema, subject string) driver.Op {
	sql := `SELECT pg_notify($1, $2)`
	if schema == "" {
		sql += `, pg_notify($1, ` + PostgresSchema + ` || $2)`
	}
	return driver.SQL(sql, channel, schema+"/"+subject)
}

func (postgres) FindSchema(schema *string) driver.Op {
	return driver.SQL(`SELECT ` + PostgresSchema).Into(schema)
}

// PostgresUnnest returns a subquery whose columns, given as "name type, ...",
// come from the arrays $1 and on. It streams them, where unnest in FROM would
// first copy each into a store of its own.
func PostgresUnnest(columns string) string {
	var list []string
	for column := range strings.SplitSeq(columns, ",") {
		name, kind, _ := strings.Cut(strings.TrimSpace(column), " ")
		list = append(list, fmt.Sprintf("unnest($%d::%s[]) AS %s", len(list)+1, kind, name))
	}
	return "(SELECT " + strings.Join(list, ", ") + ")"
}

// PostgresArrays turns rows of strings, int64s and []bytes into an array for each column.
func PostgresArrays(rows [][]any) []any {
	arrays := make([]any, len(rows[0]))
	for i, first := range rows[0] {
		switch first.(type) {
		case string:
			arrays[i] = column[string](rows, i)
		case int64:
			arrays[i] = column[int64](rows, i)
		default:
			arrays[i] = column[[]byte](rows, i)
		}
	}
	return arrays
}

func column[T any](rows [][]any, i int) []T {
	values := make([]T, len(rows))
	for j, row := range rows {
		values[j] = row[i].(T)
	}
	return values
}
