package onceward

import (
	"fmt"

	"github.com/onceward/onceward/internal/base/compat"
)

// Limits bounds what is stored. Input past a limit is refused with a
// [LimitError] before anything is written, and the caller's transaction stays
// usable. A zero field takes its default.
type Limits struct {
	_ compat.Settings

	// NameBytes bounds keys, scopes, topics and ids. The default is 255, and
	// the most is 800, so that three names fit one PostgreSQL index entry.
	NameBytes int

	// HeaderBytes bounds the sum of a message's header names and values. The
	// default is 64 KiB.
	HeaderBytes int

	// PayloadBytes bounds a payload, a saga's state and a stored result. The
	// default is 4 MiB.
	PayloadBytes int
}

// LimitError reports input that is too large. It matches [ErrInvalid].
type LimitError struct {
	_ compat.Keyed

	Field string
	Size  int
	Limit int
}

func (e *LimitError) Error() string {
	return fmt.Sprintf("%s is %d bytes, over the limit of %d", e.Field, e.Size, e.Limit)
}

// Is reports whether target is [ErrInvalid].
func (e *LimitError) Is(target error) bool { return target == ErrInvalid }
