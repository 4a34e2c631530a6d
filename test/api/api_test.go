package api

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/baseline"
)

const module = "github.com/onceward/onceward"

func goList(t *testing.T, args ...string) []string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...)
	cmd.Dir, cmd.Stderr = "../..", t.Output()
	out, err := cmd.Output()
	require.NoError(t, err)
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

// public loads the packages that users import, as the compiler sees them.
func public(t *testing.T) (all []*types.Package) {
	t.Helper()
	paths := slices.DeleteFunc(goList(t, "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, module+"/..."), func(path string) bool {
		return strings.Contains(path, "/internal/") || strings.Contains(path, "/examples/")
	})
	compiled := map[string]string{}
	for _, line := range goList(t, append([]string{"-export", "-f", "{{.ImportPath}} {{.Export}}"}, paths...)...) {
		path, file, _ := strings.Cut(line, " ")
		compiled[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	for _, path := range paths {
		pkg, err := loader.Import(path)
		require.NoError(t, err)
		all = append(all, pkg)
	}
	return all
}

func TestTheAPI(t *testing.T) {
	packages := public(t)
	var lines []string
	for _, pkg := range packages {
		lines = append(lines, describe(pkg)...)
	}

	t.Run("keeps to its baseline", func(t *testing.T) { baseline.Check(t, "../../api/go.txt", lines) })

	t.Run("names no internal type", func(t *testing.T) {
		for _, line := range lines {
			assert.NotContains(t, line, "internal/")
		}
	})

	t.Run("lets any struct gain a field, and any config a hook", func(t *testing.T) {
		for _, pkg := range packages {
			for _, name := range pkg.Scope().Names() {
				o, isType := pkg.Scope().Lookup(name).(*types.TypeName)
				if !isType || !o.Exported() {
					continue
				}
				if s, ok := o.Type().Underlying().(*types.Struct); ok {
					closed := slices.ContainsFunc(slices.Collect(s.Fields()), func(f *types.Var) bool { return !f.Exported() })
					assert.True(t, closed, "%s.%s needs a marker from package compat", pkg.Path(), name)
					assert.False(t, strings.HasSuffix(name, "Config") && types.Comparable(s), "%s.%s needs compat.Settings", pkg.Path(), name)
				}
			}
		}
	})
}

func TestAReleasedMigrationIsNeverEdited(t *testing.T) {
	folder := os.DirFS("../../internal/storage/migrate")
	files, err := fs.Glob(folder, "*/*.sql")
	require.NoError(t, err)
	var lines []string
	for _, file := range files {
		text, err := fs.ReadFile(folder, file)
		require.NoError(t, err)
		lines = append(lines, fmt.Sprintf("%s %x", file, sha256.Sum256(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")))))
	}
	baseline.Check(t, "../../api/migrations.txt", lines)
}
