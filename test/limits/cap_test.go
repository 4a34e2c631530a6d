package limits

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

const (
	mib      = 1 << 20
	childEnv = "ONCEWARD_TEST_CAPPED"

	// outsideHeap is room under the kernel's cap for thread stacks, SQLite and
	// the runtime's habit of reserving 64 MiB at a time.
	outsideHeap = 256 * mib
)

// capped runs test in a child process, whose heap may grow by budget bytes. The
// test's own input counts. Its clock stands still while it works, so the library's
// time-outs cannot run out, however long it takes to write so much.
func capped(t *testing.T, budget uint64, test func(*testing.T)) {
	t.Helper()
	out, err := inChild(t, budget, test)
	if os.Getenv(childEnv) == "" {
		require.NoError(t, err, out)
		require.Contains(t, out, "--- PASS: "+t.Name())
		t.Log(out)
	}
}

func inChild(t *testing.T, budget uint64, test func(*testing.T)) (output string, err error) {
	t.Helper()
	if os.Getenv(childEnv) == "" {
		t.Parallel()
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.timeout=5m", "-test.run=^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$")
		child.Env = append(os.Environ(), childEnv+"=1", "GOMAXPROCS=2", "GOGC=25", "MALLOC_ARENA_MAX=1", "GORACE=atexit_sleep_ms=0")
		out, err := child.CombinedOutput()
		return string(out), err
	}
	if kernelCaps() {
		capAddressSpace(t, budget+outsideHeap)
	}
	before := peakHeap()
	synctest.Test(t, test)
	grown := peakHeap() - before
	t.Logf("the heap grew by %d MiB of %d", grown/mib, budget/mib)
	require.LessOrEqual(t, grown, budget, "out of memory")
	return "", nil
}

// peakHeap is the address space that the heap has taken, which it never gives back.
func peakHeap() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.HeapSys + stats.StackSys
}

// kernelCaps reports whether RLIMIT_AS is of use. Only Linux enforces it, and
// the race detector's shadow memory would count against it. RLIMIT_DATA would
// not do: it lets through a heap that is mapped over reserved space.
func kernelCaps() bool {
	info, _ := debug.ReadBuildInfo()
	return runtime.GOOS == "linux" && !slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func capAddressSpace(t *testing.T, more uint64) {
	status, err := os.ReadFile("/proc/self/status")
	require.NoError(t, err)
	_, field, _ := strings.Cut(string(status), "VmSize:")
	var kib uint64
	_, err = fmt.Sscan(field, &kib)
	require.NoError(t, err)
	most := kib<<10 + more
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_AS, &syscall.Rlimit{Cur: most, Max: most}))
}

var hoard []byte

func TestTheCapFailsAProcessThatTakesTooMuch(t *testing.T) {
	size := 64 * mib
	if kernelCaps() {
		size += 2 * outsideHeap
	}
	out, err := inChild(t, 16*mib, func(*testing.T) { hoard = make([]byte, size) })
	runtime.KeepAlive(hoard)
	require.Error(t, err)
	require.Regexp(t, "out of memory|cannot allocate memory", out)
	require.Equal(t, kernelCaps(), strings.Contains(out, "fatal error"), out)
}
