package sqlstore

import (
	"context"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"path/filepath"
	"strings"

	"github.com/onceward/onceward/internal/storage/driver"
)

// SQLiteDSN returns the name under which modernc.org/sqlite or mattn/go-sqlite3
// opens the file at path with the settings that a service needs: a write-ahead
// log so that readers do not wait, a sync at every commit, foreign keys, and
// transactions that wait their turn instead of failing.
func SQLiteDSN(path string) string {
	path = strings.NewReplacer("%", "%25", "?", "%3F", "#", "%23").Replace(filepath.ToSlash(filepath.Clean(path)))
	// A driver ignores a spelling that it does not know.
	return "file:" + path + "?_txlock=immediate" +
		"&_busy_timeout=10000&_journal_mode=WAL&_synchronous=FULL&_foreign_keys=1" +
		"&_pragma=busy_timeout(10000)&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=foreign_keys(1)"
}

type sqlite struct {
	turns *turns

	// lent admits one of the user's transactions at a time, so that those
	// which wait hold no connection.
	lent chan struct{}
}

// checkOpen relies on BEGIN failing inside a transaction.
func (sqlite) checkOpen(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, "BEGIN")
	switch {
	case err == nil:
		// Or the caller's commit would succeed, without its earlier work.
		_, err = tx.ExecContext(context.WithoutCancel(ctx), "ROLLBACK")
		return errors.Join(driver.ErrTxEnded, err)
	case strings.Contains(err.Error(), "within a transaction"):
		return nil
	}
	return err
}

// arg writes slices as JSON arrays.
func (sqlite) arg(value any) any {
	switch v := value.(type) {
	case []int64:
		return jsonArray(v)
	case []string:
		return jsonArray(v)
	case [][]byte:
		encoded := make([]*string, len(v))
		for i, data := range v {
			if data != nil {
				encoded[i] = new(hex.EncodeToString(data))
			}
		}
		return jsonArray(encoded)
	}
	return value
}

func jsonArray[T int64 | string | *string](items []T) string {
	if len(items) == 0 {
		return "[]"
	}
	b, _ := json.Marshal(items) // cannot fail for these types
	return string(b)
}
