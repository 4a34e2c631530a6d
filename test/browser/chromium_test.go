package browser

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

const patience = time.Minute

func TestMain(m *testing.M) {
	// The watchdog that removes a built example has to outlive the tests.
	testenv.Main(m, goleak.IgnoreAnyFunction("github.com/onceward/onceward/internal/testkit/child.onDeath.func1"))
}

// Browser is Chromium with an empty profile, which its tabs share.
type Browser struct {
	t   testing.TB
	ctx context.Context
}

// startChromium runs Chromium until the test ends.
func startChromium(t testing.TB) *Browser {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Binary(t, "chromium", "chromium")),
		chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		// Chromium does not start as root with its sandbox. Everyone else keeps it.
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.WSURLReadTimeout(patience),
	)
	// Not the test's context, which ends before the tabs are closed.
	ctx, release := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(release)
	ctx, stop := chromedp.NewContext(ctx)
	t.Cleanup(stop)
	require.NoError(t, chromedp.Do(ctx), "start Chromium")
	return &Browser{t, ctx}
}

// Tab is an open page. Its methods fail the test after a minute's wait.
type Tab struct {
	t   testing.TB
	ctx context.Context
}

// Open loads url in a new tab of 1000 by 600 pixels.
func (b *Browser) Open(url string) *Tab {
	b.t.Helper()
	ctx, closeTab := chromedp.NewContext(b.ctx)
	b.t.Cleanup(closeTab)
	// The first call binds the tab to its context, so it has no deadline.
	require.NoError(b.t, chromedp.Do(ctx), "open a tab")
	tab := &Tab{b.t, ctx}
	tab.Do(chromedp.EmulateViewport(1000, 600), chromedp.Navigate(url))
	return tab
}

// run runs an action in tab, and returns its result.
func run[T any](tab *Tab, action chromedp.Action[T]) T {
	tab.t.Helper()
	result, err := try(tab, action)
	require.NoError(tab.t, err)
	return result
}

func try[T any](tab *Tab, action chromedp.Action[T]) (T, error) {
	ctx, cancel := context.WithTimeout(tab.ctx, patience)
	defer cancel()
	return chromedp.Run(ctx, action)
}

// Do runs steps in turn.
func (tab *Tab) Do(steps ...chromedp.Action[chromedp.Void]) {
	tab.t.Helper()
	run(tab, chromedp.Steps(steps...))
}

// AwaitText waits until the first match of a CSS selector is shown and contains
// want. The page may load again meanwhile.
func (tab *Tab) AwaitText(selector, want string) {
	tab.t.Helper()
	text := chromedp.Evaluate[string](`(e => e?.checkVisibility() ? e.innerText : "")(document.querySelector(` + strconv.Quote(selector) + `))`)
	require.EventuallyWithT(tab.t, func(t *assert.CollectT) {
		got, err := try(tab, text)
		require.NoError(t, err)
		assert.Contains(t, got, want, selector)
	}, patience, 25*time.Millisecond)
}

// Screenshot saves the page as name.png in the folder that
// ONCEWARD_TEST_SCREENSHOTS names, and does nothing if that is unset.
func (tab *Tab) Screenshot(name string) {
	tab.t.Helper()
	dir := os.Getenv("ONCEWARD_TEST_SCREENSHOTS")
	if dir == "" {
		return
	}
	png := run(tab, chromedp.FullScreenshot(100))
	require.NoError(tab.t, os.MkdirAll(dir, 0o750))
	require.NoError(tab.t, os.WriteFile(filepath.Join(dir, name+".png"), png, 0o600))
}
