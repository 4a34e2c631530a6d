package main

import (
	"database/sql"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMigrate(t *testing.T) {
	t.Parallel()
	for _, backend := range []testdb.Backend{testdb.Pgx, testdb.SQLite} {
		t.Run(backend.Name, func(t *testing.T) {
			t.Parallel()
			db := testdb.Empty(t, backend)
			o := at(t, db)
			v, err := db.Store.Version(t.Context())
			require.NoError(t, err)
			latest := v.Latest
			for _, args := range [][]string{{"migrate", "status"}, {"status"}, {"console"}} {
				_, stderr := o.exits(exitVersion, args...)
				assert.Contains(t, stderr, "`onceward migrate up`")
			}
			assert.Equal(t, db.Store.MigrationSQL(0), o.run("migrate", "sql"))
			assert.Equal(t, db.Store.MigrationSQL(3), decode[map[string]string](o, "migrate", "sql", "--after", "3")["sql"])

			assert.JSONEq(t, fmt.Sprintf(`{"previous": 0, "version": %d, "latest": %[1]d, "compatible": true}`, latest), o.run("migrate", "up", "--json"))
			assert.Contains(t, o.run("migrate", "up"), "up to date")
			assert.Equal(t, version{latest, latest, true}, decode[version](o, "migrate", "status"))

			db.Exec(t, `DELETE FROM {migrations} WHERE version = $1`, latest)
			o.exits(exitVersion, "prune")
			db.Exec(t, `INSERT INTO {migrations} VALUES (998, $1, {now})`, latest)
			assert.Contains(t, o.run("migrate", "up"), "up to date, at version 998")
			o.run("prune")
			db.Exec(t, `INSERT INTO {migrations} VALUES (999, 999, {now})`)
			for _, args := range [][]string{{"migrate", "up"}, {"prune"}} {
				_, stderr := o.exits(exitVersion, args...)
				assert.Contains(t, stderr, "Install the release")
			}
		})
	}
}

func TestOnlyMigrateUpCreatesOrChangesASQLiteFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := filepath.Join(dir, "a shop.db")
	o := operator{t: t, url: path}
	for _, args := range [][]string{{"status"}, {"migrate", "status"}, {"prune"}} {
		_, stderr := o.exits(exitUnreachable, args...)
		assert.Contains(t, stderr, "there is no SQLite file")
	}
	assert.Contains(t, o.run("migrate", "sql"), "STRICT")
	assert.Contains(t, operator{t: t}.run("migrate", "sql"), "timestamptz")
	require.NoFileExists(t, path)
	o.run("migrate", "up")
	for _, scheme := range []string{"sqlite:", "sqlite://", "file:"} {
		operator{t: t, url: "--db wins:"}.run("status", "--db", scheme+path+"?cache=shared")
	}

	other := filepath.Join(dir, "other.db")
	pool, err := sql.Open("sqlite", other)
	require.NoError(t, err)
	_, err = pool.Exec(`CREATE TABLE notes (text)`)
	require.NoError(t, err)
	require.NoError(t, pool.Close())
	before, err := os.ReadFile(other)
	require.NoError(t, err)
	o.exits(exitVersion, "status", "--db", other)
	after, err := os.ReadFile(other)
	require.NoError(t, err)
	assert.Equal(t, before, after)

	require.NoError(t, os.WriteFile(other, []byte("This is a text file, and no database."), 0o600))
	for _, wrong := range []string{other, dir, filepath.Join(dir, "no", "such.db")} {
		_, stderr := o.exits(exitUnreachable, "migrate", "up", "--db", wrong)
		assert.Contains(t, stderr, "names a SQLite file")
	}
}

func TestAWrongAddressGetsAdviceAndNeverShowsItsPassword(t *testing.T) {
	t.Parallel()
	const secret = "hunter2"
	proxy := faultproxy.New(t, testenv.Postgres(t))
	proxy.Refuse()
	down, err := url.Parse(proxy.URL())
	require.NoError(t, err)
	down.User = url.UserPassword("app", secret)
	missing, err := url.Parse(testenv.Postgres(t))
	require.NoError(t, err)
	missing.Path = "/no_such_database"
	if _, has := missing.User.Password(); !has {
		missing.User = url.UserPassword(missing.User.Username(), secret)
	}

	for _, tc := range []struct {
		name string
		args []string
		code int
		says string
	}{
		{"none", nil, exitUsage, "DATABASE_URL"},
		{"server down", []string{"--db", down.String()}, exitUnreachable, "server is running"},
		{"no such database", []string{"--db", missing.String()}, exitUnreachable, "database's name"},
		{"keywords", []string{"--db", "host=127.0.0.1 port=" + down.Port() + " password=" + secret}, exitUnreachable, "server is running"},
		{"broken keywords", []string{"--db", "host=127.0.0.1 port=" + down.Port() + " password=a " + secret}, exitUsage, "malformed"},
		{"bad option", []string{"--db", "postgres://app:" + secret + "@" + down.Host + "/x?sslmode=maybe"}, exitUsage, "malformed"},
		{"slash in the password", []string{"--db", "postgres://" + down.Host + "/" + secret + "@" + down.Host + "/x"}, exitUsage, "%2F"},
		{"another database", []string{"--db", "mysql://app:" + secret + "@" + down.Host}, exitUsage, "neither"},
		{"no scheme", []string{"--db", "app:" + secret + "@" + down.Host}, exitUsage, "neither"},
		{"no flag", []string{down.String()}, exitUsage, "--help"},
		{"no flag, keywords", []string{"user=app password=" + secret}, exitUsage, "--help"},
		{"one dash", []string{"-db=" + down.String()}, exitUsage, "--help"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			stdout, stderr := operator{t: t}.exits(tc.code, append([]string{"status"}, tc.args...)...)
			assert.Contains(t, stderr, tc.says)
			assert.NotContains(t, stdout+stderr, secret)
		})
	}
	o := operator{t: t, url: down.String()}
	assert.NotContains(t, o.run("status", "--help"), secret)
	assert.Contains(t, o.run("migrate", "sql"), "timestamptz", "it needs no connection")
}
