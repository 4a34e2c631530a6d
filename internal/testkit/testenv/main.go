package testenv

import (
	"flag"
	"testing"

	"go.uber.org/goleak"
)

// Main is a TestMain that seeds the property tests, if there are any, and fails
// if a goroutine outlives the tests. A -rapid.seed flag, parsed later, wins.
func Main(m *testing.M, options ...goleak.Option) {
	if seed := flag.Lookup("rapid.seed"); seed != nil {
		if err := seed.Value.Set("1"); err != nil {
			panic(err)
		}
	}
	goleak.VerifyTestMain(m, options...)
}
