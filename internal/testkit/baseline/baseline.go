// Package baseline holds the project to what it has released. Each file under
// api/ lists one kind of promise, a line for each, and only ever grows.
package baseline

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Check fails the test unless lines are those in the file at path. With
// ONCEWARD_TEST_RECORD=1 it adds the new ones, but a lost one still fails.
func Check(t testing.TB, path string, lines []string) {
	t.Helper()
	require.NoError(t, compare(path, lines, os.Getenv("ONCEWARD_TEST_RECORD") == "1"))
}

func compare(path string, lines []string, record bool) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	lines = slices.Compact(slices.Sorted(slices.Values(lines)))
	lost, added := without(recorded, lines), without(lines, recorded)
	switch {
	case lost != "":
		return errors.New("released, and now changed or gone:\n" + lost)
	case added == "":
		return nil
	case !record:
		return fmt.Errorf("not in %s; `make api` adds them, for good:\n%s", path, added)
	}
	return os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644)
}

func without(all, some []string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(all), func(line string) bool { return slices.Contains(some, line) }), "\n")
}
