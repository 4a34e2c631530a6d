package main

import (
	"flag"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

var benchRows = flag.Int("rows", 1_000_000, "rows in each table of the benchmark")

// Row n of each table belongs to the request with the key "k" and n.
var benchTables = []string{
	`{idempotency} SELECT {now}, {after 86400000000}, 'k' || n, 's', 'pay', 'done', '', 'c' || n, '', ''`,
	`{outbox} (created_at, shard, id, topic, key, correlation_id, envelope, payload) SELECT {now}, 0, 'p' || n, 't', n, 'c' || n, $1, $2`,
	`{outbox_held} (seq, created_at, shard, id, topic, key, correlation_id, envelope, payload, state, failed_at)
		SELECT i, {now}, 0, 'h' || n, 't', '', 'c' || n, $1, $2, 'parked', {now}`,
	`{dedup_marks} (marked_at, attempts, id, consumer_group, state, topic, correlation_id) SELECT {now}, 1, 'm' || n, 'g' || i % 4, 'parked', 't', 'c' || n`,
	`{dedup_parked} (retention, id, consumer_group, head, payload) SELECT 0, 'm' || n, 'g' || i % 4, $1, $2`,
	`{sagas} (created_at, updated_at, id, kind, key, status, owner, plan, step, correlation_id, fingerprint, envelope, state)
		SELECT {now}, {now}, 's' || n, 'kind' || i % 3, 'k' || n || '/f', CASE WHEN i % 1000 = 0 THEN 'stuck' ELSE 'done' END, '', 'a', 'a', 'c' || n, '', '', '{}'`,
	`{saga_history} (at, saga_id, event, step, correlation_id) SELECT {now}, 's' || n, 'done', 'a', 'c' || n`,
	`{saga_timeouts} SELECT {now}, {now}, 't' || n, 's' || n, 'kind0', n, 'late', '', 'c' || n, '', ''`,
	`{barriers} SELECT {now}, {after 86400000000}, 'bank' || i % 3, 's' || n || '/a', 'done', 'c' || n, ''`,
	`{lag} SELECT {now}, {now}, NULL, 1, 'm' || n, '', 't', 'c' || n, ''`,
}

// BenchmarkFullTables times whole commands on PostgreSQL, connecting included.
func BenchmarkFullTables(b *testing.B) {
	db := testdb.New(b, testdb.Pgx)
	numbers := ` FROM (SELECT i, lpad(i::text, 9, '0') AS n FROM generate_series(1, ` + strconv.Itoa(*benchRows) + `) i) numbers`
	for _, table := range benchTables {
		name, _, _ := strings.Cut(table, " ")
		var args []any
		if strings.Contains(table, "$1") {
			args = []any{benchHead(name), make([]byte, 100)}
		}
		db.Exec(b, "INSERT INTO "+table+numbers, args...)
		require.NoError(b, db.Core().Query(b.Context(), driver.Statement{SQL: "ANALYZE " + name}))
	}

	middle := *benchRows / 2
	names := strings.NewReplacer("SEQ", strconv.Itoa(middle), "N", fmt.Sprintf("%09d", middle))
	run := func(command string) {
		b.Run(command, func(b *testing.B) {
			for o := at(b, db); b.Loop(); {
				o.run(strings.Fields(names.Replace(command))...)
			}
		})
	}
	for _, command := range []string{
		"migrate status", "status", "dead list", "dead list --after SEQ", "dead list --group g1 --after cSEQ", "dead show mN",
		"saga list", "saga list --status stuck", "saga list --kind kind1 --after sN", "saga show sN", "trace kN", "trace pN", "lag",
	} {
		run(command)
	}
	db.Exec(b, `TRUNCATE {outbox}`)
	run("trace kN") // with no backlog
}

// benchHead returns what a table keeps beside a payload.
func benchHead(table string) []byte {
	if table == "{dedup_parked}" {
		return dedupdb.PackHead(onceward.Message{Topic: "t"})
	}
	return envelope.Pack(nil, onceward.Origin{})
}
