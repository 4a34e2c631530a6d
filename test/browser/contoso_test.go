package browser

import (
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/testkit/proctest"
)

func TestAnOrderPlacedInOneTabCompletesInTwo(t *testing.T) {
	t.Parallel()
	chromium := startChromium(t)
	shop := proctest.Start(t, proctest.Config{Package: "../../examples/contoso", Args: []string{"serve", "-addr", "{addr}"}})
	signIn := func(tab *Tab, user string) {
		tab.Do(chromedp.SetValue(chromedp.CSS("[name=user]"), user), chromedp.Click(chromedp.CSS("#sign-in button")))
	}

	first := chromium.Open(shop.URL())
	first.AwaitText("#sign-in", "Sign in")
	first.Screenshot("contoso-sign-in")
	signIn(first, "user-123")
	first.AwaitText("#link", "Live")
	second := chromium.Open(shop.URL())
	second.AwaitText("#link", "Live")

	for _, order := range []string{"Order 1", "Order 2"} {
		first.Do(chromedp.WaitEnabled(chromedp.CSS("#place")), chromedp.Click(chromedp.CSS("#place")))
		for _, tab := range []*Tab{first, second} {
			tab.AwaitText("#news", order+" is complete.")
			tab.AwaitText("#orders b", order)
			tab.AwaitText("#orders .badge", "Completed")
		}
	}
	second.Screenshot("contoso")

	// Markup in a name or an address stays text. The second tab follows the first's sign-in.
	const markup = `<i>Zoë</i> & 李`
	first.Do(chromedp.Click(chromedp.CSS("#sign-out")))
	first.AwaitText("#sign-in", "Sign in")
	signIn(first, markup)
	first.AwaitText("#user", markup)
	first.Do(chromedp.SetValue(chromedp.CSS("[name=address]"), markup), chromedp.Click(chromedp.CSS("#place")))
	second.AwaitText("#user", markup)
	first.AwaitText("#orders small", markup)
	first.AwaitText("#orders p", "2 × mug, 1 × lamp")
	assert.Zero(t, run(first, chromedp.Evaluate[int](`document.querySelectorAll("i").length`)))
}
