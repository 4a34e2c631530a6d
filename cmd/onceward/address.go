package main

import (
	"cmp"
	"regexp"
	"strings"
)

// The kinds of database, as --dialect names them.
const (
	postgres = "postgres"
	sqlite   = "sqlite"
)

// address says where a database is.
type address struct {
	kind string
	name string // a connection string, which no message may repeat, or a path
}

const addressAdvice = "Give --db or DATABASE_URL as postgres://USER:PASSWORD@HOST:5432/DATABASE, or as sqlite:PATH."

var (
	postgresURL = regexp.MustCompile(`(?s)^postgres(?:ql)?://(.*)`)
	keywords    = regexp.MustCompile(`^\s*[a-z_]+\s*=`)
	sqliteURL   = regexp.MustCompile(`^(?:sqlite3?|file):(?://)?([^?]*)`)
	plainPath   = regexp.MustCompile(`^(?:[A-Za-z]:[\\/])?[^:@=]+$`)

	// A stray @ means that the password ends early, and that its tail would be
	// taken for a host or a database, which errors name.
	strayAt = regexp.MustCompile(`(?s)[@/?#].*@`)
)

func (a *app) given() string { return cmp.Or(a.url, a.getenv("DATABASE_URL")) }

func (a *app) address() (address, error) {
	given := a.given()
	url, file := postgresURL.FindStringSubmatch(given), sqliteURL.FindStringSubmatch(given)
	switch {
	case strings.TrimSpace(given) == "":
		return address{}, fail(exitUsage, addressAdvice, "no database was named")
	case url != nil && strayAt.MatchString(url[1]):
		return address{}, errMalformedURL
	case url != nil, keywords.MatchString(given):
		return address{postgres, given}, nil
	case file != nil && file[1] != "" && file[1] != ":memory:":
		return address{sqlite, file[1]}, nil
	case plainPath.MatchString(given):
		return address{sqlite, given}, nil
	}
	return address{}, fail(exitUsage, addressAdvice, "the database's address is neither a PostgreSQL URL nor a SQLite file")
}

var errMalformedURL = fail(exitUsage,
	addressAdvice+"\nCheck its port and options, and the files they name. In a user or a password, write @ / ? # % as %40 %2F %3F %23 %25.",
	"the PostgreSQL address is malformed")
