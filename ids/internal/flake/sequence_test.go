package flake

import (
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// The node measures the time since its epoch. A step of the machine's clock
// leaves that alone only if the epoch has a monotonic reading, which Round strips.
func TestASequenceCountsOnTheMonotonicClock(t *testing.T) {
	s, err := NewSequence()
	require.NoError(t, err)
	field := reflect.ValueOf(s.node).Elem().FieldByName("epoch")
	require.True(t, field.IsValid(), "snowflake.Node has changed: check which clock it counts on")
	require.Equal(t, reflect.TypeFor[time.Time](), field.Type())
	epoch := *(*time.Time)(field.Addr().UnsafePointer())
	require.NotEqual(t, epoch.Round(0).String(), epoch.String())
}
