package sqlstore

import (
	"errors"
	"reflect"
	"strings"

	"github.com/onceward/onceward/internal/storage/driver"
)

// SQLite's primary result codes.
const (
	sqliteBusy     = 5
	sqliteIOErr    = 10
	sqliteFull     = 13
	sqliteCantOpen = 14
)

// Classify knows modernc.org/sqlite and mattn/go-sqlite3, and the usual words of
// SQLite itself in any other driver's errors.
func (sqlite) Classify(err error) driver.Fault {
	switch code, text := sqliteCode(err), err.Error(); {
	case isBusy(err), code == sqliteIOErr, code == sqliteFull, code == sqliteCantOpen:
		return driver.Shortage
	case strings.Contains(text, "no such table: onceward_"):
		return driver.MissingTable
	case strings.Contains(text, "UNIQUE constraint failed"):
		return driver.Duplicate
	case code != 0:
		return driver.Rejected
	}
	return driver.NoFault
}

// isBusy reports whether another connection holds the write lock. SQLite gives
// the same code when this connection's own rows are in the way.
func isBusy(err error) bool {
	return err != nil && !strings.Contains(err.Error(), "statements in progress") &&
		(sqliteCode(err) == sqliteBusy || strings.Contains(err.Error(), "database is locked"))
}

// sqliteCode returns the primary result code in err, or 0. The drivers are not
// imported, and mattn's error has no method to know it by.
func sqliteCode(err error) int {
	for ; err != nil; err = errors.Unwrap(err) {
		v := reflect.Indirect(reflect.ValueOf(err))
		if v.Kind() == reflect.Struct && strings.Contains(v.Type().PkgPath(), "sqlite") {
			if modernc, ok := err.(interface{ Code() int }); ok {
				return modernc.Code() & 0xff
			}
			if mattn := v.FieldByName("Code"); mattn.IsValid() && mattn.CanInt() {
				return int(mattn.Int()) & 0xff
			}
		}
		if joined, ok := err.(interface{ Unwrap() []error }); ok {
			for _, err := range joined.Unwrap() {
				if code := sqliteCode(err); code != 0 {
					return code
				}
			}
		}
	}
	return 0
}
