package proctest

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"sync"
	"testing"

	"github.com/onceward/onceward/internal/testkit/child"
)

// builds maps a package to the function that builds it once.
var builds sync.Map

// Build compiles the main package in the folder pkg, which may be in another
// module, and returns the executable. It does so once per test binary, with that
// binary's race detector and compiler flags, so that they share the build cache.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	once, _ := builds.LoadOrStore(pkg, sync.OnceValues(func() (string, error) { return build(pkg) }))
	path, err := once.(func() (string, error))()
	if err != nil {
		t.Fatalf("proctest: build %s: %v", pkg, err)
	}
	return path
}

func build(pkg string) (string, error) {
	// Later tests share the executable, so it goes only when this process does.
	dir, _, err := child.TempDir("", "onceward-build-")
	if err != nil {
		return "", err
	}
	abs, err := filepath.Abs(pkg)
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, filepath.Base(abs))
	// Unlike go build, go run keeps an executable in the build cache, so a program
	// that has not changed is not linked again. In place of running it, it runs cp.
	args := []string{"run", "-buildvcs=false", "-exec=cp"}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			if s.Key == "-race" || s.Key == "-gcflags" {
				args = append(args, s.Key+"="+s.Value)
			}
		}
	}
	cmd := exec.Command("go", append(args, ".", path)...)
	cmd.Dir = abs
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, out)
	}
	return path, nil
}
