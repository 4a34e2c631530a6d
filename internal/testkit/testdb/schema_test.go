package testdb

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestASchemaIsReusedOnlyIfItIsAsGoodAsNew(t *testing.T) {
	const suspects = `SELECT '{suspects}'::regclass::oid::bigint`
	for _, tt := range []struct {
		sql  string
		same bool
	}{
		{`SELECT nextval('{outbox_seq}')`, true},
		{`INSERT INTO {outbox_relays} (owner, shards, expires_at) VALUES ('a', 0, now())`, true},
		{`CREATE TABLE {orders} (id serial PRIMARY KEY)`, true},
		{`INSERT INTO {outbox_relays} (owner, shards, expires_at) SELECT n, 0, now() FROM generate_series(1, 5000) n`, false},
		{`UPDATE {node_leases} SET owner = 'a' WHERE node = 1`, false},
		{`DELETE FROM {migrations} WHERE version = 1`, false},
		{`DROP TABLE {lag}`, false},
		{`DROP INDEX {lag_created}`, false},
		{`CREATE INDEX ON {outbox} (topic)`, false},
		{`ALTER TABLE {outbox} RENAME topic TO subject`, false},
		{`ALTER TABLE {outbox} ADD CHECK (topic <> 'a')`, false},
		{`ALTER SEQUENCE {outbox_seq} CACHE 5`, false},
		{`CREATE FUNCTION {one}() RETURNS integer LANGUAGE sql AS 'SELECT 1'`, false},
		{`GRANT SELECT ON {outbox} TO PUBLIC`, false},
		{`ANALYZE {outbox}`, false},
	} {
		var name string
		var table int
		t.Run(tt.sql, func(t *testing.T) {
			db := New(t, Pgx)
			name, table = db.Schema, db.Int(t, suspects)
			db.Exec(t, tt.sql)
		})
		t.Run("after "+tt.sql, func(t *testing.T) {
			db := New(t, Pgx)
			assert.NotEqual(t, name, db.Schema)
			assert.Equal(t, tt.same, table == db.Int(t, suspects))
			assert.Zero(t, db.Int(t, `SELECT count(*) FROM {outbox_relays}`))
			assert.Zero(t, db.Int(t, `SELECT count(to_regclass('{orders}'))`))
			assert.Equal(t, 1, db.Int(t, `SELECT nextval('{outbox_seq}')`))
		})
	}
}
