package ids_test

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestIDsSurviveEveryColumnInEveryQueryMode(t *testing.T) {
	backends := []testdb.Backend{testdb.SQLite}
	for _, driver := range []string{"pgx", "sql"} {
		for _, mode := range []pgx.QueryExecMode{
			pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
			pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
		} {
			backends = append(backends, testdb.Backend{Name: driver + " " + mode.String(), Driver: driver, Mode: mode})
		}
	}
	id, err := ids.ParseULID(someULID)
	require.NoError(t, err)
	public, err := ids.NewPublicID("sto", id)
	require.NoError(t, err)
	const number = ids.Snowflake(1<<62 + 1)

	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		uuid, bytes := "uuid", "bytea"
		if !db.Postgres() {
			uuid, bytes = "text", "blob"
		}
		db.Exec(t, `CREATE TABLE {things} (as_uuid `+uuid+`, as_bytes `+bytes+`, as_text text,
			bare_bytes `+bytes+`, bare_text text, public text, no_public text, number bigint, no_uuid `+uuid+`)`)
		db.Exec(t, `INSERT INTO {things} VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)`,
			id, id.Bytes(), id.String(), id, id, public, ids.PublicID{}, number, (*ids.ULID)(nil))

		for _, column := range []string{"as_uuid", "as_bytes", "as_text", "bare_bytes", "bare_text"} {
			assert.Equal(t, []ids.ULID{id}, testdb.Column[ids.ULID](t, db, `SELECT `+column+` FROM {things}`), column)
		}
		assert.Equal(t, []*ids.ULID{nil}, testdb.Column[*ids.ULID](t, db, `SELECT no_uuid FROM {things}`))
		assert.Equal(t, []ids.PublicID{public}, testdb.Column[ids.PublicID](t, db, `SELECT public FROM {things} WHERE as_uuid = $1`, id))
		assert.Equal(t, []ids.PublicID{{}}, testdb.Column[ids.PublicID](t, db, `SELECT no_public FROM {things} WHERE no_public IS NULL`))
		assert.Equal(t, []ids.Snowflake{number}, testdb.Column[ids.Snowflake](t, db, `SELECT number FROM {things} WHERE public = $1`, public))
		assert.Equal(t, []string{someUUID}, testdb.Column[string](t, db, `SELECT CAST(as_uuid AS text) FROM {things} WHERE number = $1`, number))
		assert.Equal(t, 16, db.Int(t, `SELECT length(as_bytes) FROM {things}`))
		assert.Equal(t, 36, db.Int(t, `SELECT length(bare_bytes) FROM {things}`), "what is stored does not depend on the mode")
	}, backends...)
}
