package baseline

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestABaselineOnlyGrows(t *testing.T) {
	const before = "a\nc\n"
	for _, tt := range []struct {
		name    string
		lines   []string
		record  bool
		refusal string
		after   string
	}{
		{"the same lines pass in any order", []string{"c", "a"}, false, "", before},
		{"a new line must be recorded", []string{"a", "b", "c"}, false, "for good:\nb", before},
		{"recording adds it", []string{"a", "b", "c"}, true, "", "a\nb\nc\n"},
		{"a lost line is a break", []string{"a"}, false, "gone:\nc", before},
		{"recording does not excuse it", []string{"a", "b"}, true, "gone:\nc", before},
	} {
		t.Run(tt.name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "api.txt")
			require.NoError(t, os.WriteFile(path, []byte(before), 0o600))
			if err := compare(path, tt.lines, tt.record); tt.refusal == "" {
				require.NoError(t, err)
			} else {
				require.ErrorContains(t, err, tt.refusal)
			}
			after, err := os.ReadFile(path)
			require.NoError(t, err)
			require.Equal(t, tt.after, string(after))
		})
	}
}
