// Package throwaway makes PostgreSQL databases that last for one test.
package throwaway

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Database creates an empty database on server, which is a URL or a list of
// keywords, and returns its address in the same form. It is dropped when the
// test ends, even if connections to it are still open. name needs no quoting.
func Database(t testing.TB, server, name string) string {
	t.Helper()
	address := Create(t, server, name)
	t.Cleanup(func() {
		if err := Drop(server, name); err != nil {
			t.Errorf("drop the test database %s: %v", name, err)
		}
	})
	return address
}

// Create is Database for a caller who will call Drop.
func Create(t testing.TB, server, name string) string {
	t.Helper()
	address, err := rename(server, name)
	if err != nil {
		t.Fatalf("create a test database: %v", err)
	}
	// Unlike template1, template0 has no sessions to make the copy fail.
	if err := execute(server, "CREATE DATABASE "+name+" TEMPLATE template0"); err != nil {
		t.Fatalf("create a test database, which needs a running server and a role with CREATEDB: %v", err)
	}
	return address
}

// Drop drops a database, even if connections to it are still open.
func Drop(server, name string) error { return execute(server, "DROP DATABASE "+name+" WITH (FORCE)") }

// The parsers' own errors are left out, since they may quote a password.
var errAddress = errors.New("the server's address must be a URL such as postgres://user:password@host:5432/postgres")

// rename returns server's address with another database in it.
func rename(server, name string) (string, error) {
	// pgx would take this for the machine's own server.
	if strings.TrimSpace(server) == "" {
		return "", errors.New("the server's URL is empty: is its environment variable set?")
	}
	address := server + " dbname=" + name
	if strings.Contains(server, "://") {
		u, err := url.Parse(server)
		if err != nil {
			return "", errAddress
		}
		// These would win over the path. The other parameters keep their spelling.
		var kept []string
		for param := range strings.SplitSeq(u.RawQuery, "&") {
			if key, _, _ := strings.Cut(param, "="); key != "dbname" && key != "database" {
				kept = append(kept, param)
			}
		}
		u.Path, u.RawQuery = "/"+name, strings.Join(kept, "&")
		address = u.String()
	}
	if config, err := pgx.ParseConfig(address); err != nil || config.Database != name {
		return "", errAddress
	}
	return address, nil
}

// execute has a context of its own because the test's has ended by clean-up.
func execute(server, statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	// This parser takes out settings such as pool_max_conns, which the server would refuse.
	config, err := pgxpool.ParseConfig(server)
	if err != nil {
		return errAddress
	}
	conn, err := pgx.ConnectConfig(ctx, config.ConnConfig)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	_, err = conn.Exec(ctx, statement)
	return err
}
