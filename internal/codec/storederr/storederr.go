// Package storederr stores an error so that errors.Is still finds its causes in
// another process, where text is all that can identify a sentinel.
//
// The stored form is the error's text and then that of each error it wrapped,
// joined by NUL bytes.
package storederr

import (
	"errors"
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/base/check"
)

// Encode returns err's stored form.
func Encode(err error) []byte {
	const most = 16
	var texts []string
	for queue := []error{err}; len(queue) > 0 && len(texts) < most; queue = queue[1:] {
		if queue[0] == nil {
			continue
		}
		texts = append(texts, check.ErrorText(queue[0]))
		if earlier, ok := queue[0].(*stored); ok { //nolint:errorlint // the chain is walked here
			texts = append(texts, earlier.texts[1:]...)
		}
		if joined, ok := queue[0].(interface{ Unwrap() []error }); ok {
			queue = append(queue, joined.Unwrap()...)
		}
		queue = append(queue, errors.Unwrap(queue[0]))
	}
	return []byte(strings.Join(slices.Compact(texts), "\x00"))
}

// Decode returns an error with the original's text, which matches any error
// whose text is that of one that the original wrapped.
func Decode(data []byte) error { return &stored{strings.Split(string(data), "\x00")} }

// IsStored reports whether err wraps one from Decode.
func IsStored(err error) bool {
	_, ok := errors.AsType[*stored](err)
	return ok
}

type stored struct{ texts []string }

func (s *stored) Error() string        { return s.texts[0] }
func (s *stored) Is(target error) bool { return slices.Contains(s.texts, target.Error()) }
