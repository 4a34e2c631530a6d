package drivers

import (
	"database/sql"
	"log/slog"
	"strings"
	"testing"

	_ "github.com/lib/pq"
	_ "github.com/mattn/go-sqlite3"
	"github.com/uptrace/bun/driver/pgdriver"

	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var quiet = slog.New(slog.DiscardHandler)

var (
	pq = testdb.Backend{Name: "pq", Driver: "sql", Open: func(url string) (*sql.DB, error) { return sql.Open("postgres", url) }}

	bun = testdb.Backend{Name: "bun", Driver: "sql", Open: func(url string) (*sql.DB, error) {
		return sql.OpenDB(pgdriver.NewConnector(pgdriver.WithDSN(url), pgdriver.WithTimeout(testdb.Patience))), nil
	}}

	mattn = testdb.Backend{Name: "mattn", Driver: "sqlite", Open: func(dsn string) (*sql.DB, error) { return sql.Open("sqlite3", dsn) }}

	postgresDrivers = []testdb.Backend{testdb.Pgx, testdb.SQL, pq, bun}
	sqliteDrivers   = []testdb.Backend{testdb.SQLite, mattn}
	allDrivers      = append(postgresDrivers[:4:4], sqliteDrivers...)
)

// on is testdb.On for backends that may need a C compiler.
func on(t *testing.T, backends []testdb.Backend, test func(*testing.T, *testdb.DB)) {
	t.Helper()
	for _, b := range backends {
		t.Run(b.Name, func(t *testing.T) {
			t.Parallel()
			if b.Name == mattn.Name {
				pool, _ := b.Open(":memory:")
				defer pool.Close()
				if err := pool.Ping(); err != nil && strings.Contains(err.Error(), "cgo") {
					testenv.Missing(t, "cgo", "install a C compiler")
				}
			}
			test(t, testdb.New(t, b))
		})
	}
}
