package saga_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestThePageOpensWithTheTestedExample(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/sagas.md")
	require.NoError(t, err)
	source, err := os.ReadFile("payout_example_test.go")
	require.NoError(t, err)
	_, code, _ := strings.Cut(string(page), "```go\n")
	code, _, _ = strings.Cut(code, "```")
	assert.Contains(t, code, "saga.Await")
	assert.Contains(t, string(source), code)
}
