package onceward_test

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/onceward/onceward"

// layers lists the folders from the bottom up, as docs/architecture.md draws them.
// A package belongs to its nearest listed folder, and imports from no later layer.
var layers = [][]string{
	{"internal/base/compat", "internal/base/safe"},
	{"."},
	{"internal/base"},
	{"ids", "internal/codec", "internal/work"},
	{"internal/storage/driver"},
	{"internal/storage/dialect"},
	{"internal/storage"},
	{"store"},
	{"internal/consume"},
	{"outbox", "dedup", "ids/nodelease", "broker"},
	{"idempotency", "saga"},
	{"observe"},
	{"internal/inspect"},
	{"console"},
	{"cmd"},
	{"internal/testkit", "oncewardtest"},
	{"examples"},
}

func layerOf(dir string) int {
	for {
		if i := slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, dir) }); i >= 0 {
			return i
		}
		if dir = path.Dir(dir); dir == "." {
			return -1
		}
	}
}

func under(dir string, parents ...string) bool {
	return slices.ContainsFunc(parents, func(parent string) bool { return strings.HasPrefix(dir+"/", parent+"/") })
}

// owners names the one package under internal/storage that has each table's SQL.
var owners = map[string]string{
	"outbox": "outboxdb", "outbox_held": "outboxdb", "outbox_relays": "outboxdb",
	"idempotency": "idempotencydb",
	"dedup_marks": "dedupdb", "dedup_parked": "dedupdb",
	"node_leases": "nodedb",
	"sagas":       "sagadb", "saga_history": "sagadb", "saga_timeouts": "sagadb",
	"saga_signals": "sagadb", "saga_wakes": "sagadb", "saga_children": "sagadb",
	"barriers": "barrierdb",
	"lag":      "lagdb",
	"suspects": "suspectdb",
}

var tableName = regexp.MustCompile(`\{([a-z_]+)\}|\bonceward_([a-z_]+)`)

// faults returns the ways in which a file of the package in dir breaks the layers.
func faults(t *testing.T, dir, source string) (found []string) {
	t.Helper()
	file, err := parser.ParseFile(token.NewFileSet(), "", source, parser.SkipObjectResolution)
	require.NoError(t, err)
	fault := func(format string, args ...any) { found = append(found, fmt.Sprintf(format, args...)) }
	if layerOf(dir) < 0 {
		return []string{"is in no layer"}
	}
	var (
		scaffolding = under(dir, "internal/testkit") // which looks into the tables
		drivers     = under(dir, "store") && dir != "store"
		storage     = under(dir, "internal/storage") || drivers || scaffolding
	)
	ast.Inspect(file, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.ImportSpec:
			imported, own := strings.CutPrefix(strings.Trim(n.Path.Value, `"`), module)
			switch imported = path.Clean("." + imported); {
			case !own:
			case layerOf(imported) > layerOf(dir):
				fault("imports %s, from a layer above", imported)
			case !storage && under(imported, "internal/storage/driver", "internal/storage/dialect", "internal/storage/rowcount"):
				fault("imports %s, which is for storage alone", imported)
			}
			return false
		case *ast.SelectorExpr:
			receiver, _ := n.X.(*ast.Ident)
			switch name := n.Sel.Name; {
			case !storage && (name == "Dialect" || name == "Expand"):
				fault("asks for the %s", name)
			case !drivers && receiver != nil && receiver.Name == "dialect" && (name == "Postgres" || name == "SQLite"):
				fault("names dialect.%s, and should use dialect.Choose", name)
			}
		case *ast.BasicLit:
			text, _ := strconv.Unquote(n.Value)
			for _, m := range tableName.FindAllStringSubmatch(text, -1) {
				table := m[1] + m[2]
				owner, known := owners[table]
				if known && !scaffolding && dir != "internal/storage/"+owner || table == "migrations" && !storage {
					fault("writes SQL on the table %s", table)
				}
			}
		}
		return true
	})
	return found
}

func TestEveryPackageKeepsToItsLayer(t *testing.T) {
	files := 0
	require.NoError(t, fs.WalkDir(os.DirFS("."), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil, name == ".":
			return err
		case entry.IsDir():
			if _, err := os.Stat(name + "/go.mod"); err == nil || entry.Name() == "testdata" || entry.Name()[0] == '.' {
				return fs.SkipDir
			}
		case strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go"):
			source, err := os.ReadFile(name)
			require.NoError(t, err)
			assert.Empty(t, faults(t, path.Dir(name), string(source)), name)
			files++
		}
		return nil
	}))
	assert.Greater(t, files, 200)
}

func TestTheLayersAreHeldAgainst(t *testing.T) {
	for _, tt := range []struct{ name, dir, code, want string }{
		{"a folder outside them", "internal/misc", ``, "is in no layer"},
		{"an import from above", "internal/storage/sagadb", `import "` + module + `/saga"`, "from a layer above"},
		{"test scaffolding in the product", "console", `import "` + module + `/internal/testkit/testdb"`, "from a layer above"},
		{"a feature that makes statements", "outbox", `import "` + module + `/internal/storage/driver"`, "for storage alone"},
		{"a feature that imports a dialect", "saga", `import "` + module + `/internal/storage/dialect"`, "for storage alone"},
		{"a feature that asks for its dialect", "idempotency", `var one = core.Dialect.Name() != "postgres"`, "asks for the Dialect"},
		{"a table that compares dialects", "internal/storage/lagdb", `var one = core.Dialect != dialect.Postgres`, "dialect.Choose"},
		{"SQL by macro", "internal/inspect", "const sql = `DELETE FROM {outbox_held}`", "the table outbox_held"},
		{"SQL by name", "cmd/onceward", `const sql = "SELECT 1 FROM onceward_sagas"`, "the table sagas"},
		{"SQL on the versions", "store", `const sql = "SELECT 1 FROM {migrations}"`, "the table migrations"},
		{"SQL on another's table", "internal/storage/lagdb", `const sql = "SELECT 1 FROM {outbox}"`, "the table outbox"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			found := faults(t, tt.dir, "package p\n"+tt.code)
			require.Len(t, found, 1)
			assert.Contains(t, found[0], tt.want)
		})
	}
}

func TestEveryTableHasAnOwner(t *testing.T) {
	migrations := os.DirFS("internal/storage/migrate")
	files, err := fs.Glob(migrations, "*/*.sql")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, name := range files {
		script, err := fs.ReadFile(migrations, name)
		require.NoError(t, err)
		for _, m := range regexp.MustCompile(`CREATE TABLE (?:IF NOT EXISTS )?\{(\w+)\}`).FindAllSubmatch(script, -1) {
			assert.Contains(t, owners, string(m[1]), name)
		}
	}
}

func TestTheCoreImportsLittle(t *testing.T) {
	core := "./store ./store/sqlstore ./ids/... ./outbox ./dedup ./dedup/webhook ./idempotency ./saga ./observe ./observe/lag ./console"
	args := append([]string{"list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", "."}, strings.Fields(core)...)
	out, err := exec.CommandContext(t.Context(), "go", args...).Output()
	require.NoError(t, err)
	modules := slices.Compact(slices.Sorted(strings.FieldsSeq(string(out))))
	assert.Equal(t, []string{"github.com/bwmarrin/snowflake", "github.com/oklog/ulid/v2", module}, modules)
}
