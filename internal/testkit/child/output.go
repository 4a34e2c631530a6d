package child

import (
	"strings"
	"sync"
)

// Output collects what processes print, and may be read while they run.
// The zero value is ready to use.
type Output struct {
	mu   sync.Mutex
	text strings.Builder
}

// Write appends b.
func (o *Output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(b)
}

// String returns everything written so far.
func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Tail returns the last 16 KiB, which is as much as a failure report can use.
func (o *Output) Tail() string {
	const size = 16 << 10
	text := o.String()
	if len(text) <= size {
		return text
	}
	return "[...]" + text[len(text)-size:]
}
