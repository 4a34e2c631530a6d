package idempotency

import (
	"net/http"
	"strings"

	"github.com/onceward/onceward/internal/base/check"
)

const (
	// HeaderKey carries a request's key. Read it with [KeyFromHeader].
	HeaderKey = "Idempotency-Key"

	// HeaderReplayed is "true" on a response that repeats an earlier one.
	HeaderReplayed = "Idempotent-Replayed"
)

const (
	headerLegacyKey   = "X-Idempotency-Key"
	headerOmitted     = "Idempotent-Body-Omitted"
	headerCorrelation = "X-Correlation-Id"
)

// KeyFromHeader returns the key in Idempotency-Key, or else in
// X-Idempotency-Key, or "" if there is neither. A key is printable ASCII, either
// bare or a quoted string as in RFC 9651: abc and "abc" are the same key.
//
// A header that is empty, malformed or repeated with another key gets an error
// that matches [onceward.ErrInvalid]. The operation checks the key's length.
func KeyFromHeader(h http.Header) (string, error) {
	name := HeaderKey
	if len(h.Values(name)) == 0 {
		name = headerLegacyKey
	}
	var key string
	for _, value := range h.Values(name) {
		parsed, fault := parseKey(value)
		switch {
		case fault != "":
		case parsed == "":
			fault = "is empty"
		case key != "" && parsed != key:
			fault = "is repeated with different keys"
		}
		if fault != "" {
			return "", check.Invalid("idempotency: the %s header %s", name, fault)
		}
		key = parsed
	}
	return key, nil
}

func parseKey(value string) (key, fault string) {
	value = strings.Trim(value, " \t")
	if !printable(value) {
		return "", "has a character that is not printable ASCII"
	}
	if !strings.HasPrefix(value, `"`) {
		return value, ""
	}
	var b strings.Builder
	for i := 1; i < len(value); i++ {
		switch value[i] {
		case '"':
			if i != len(value)-1 {
				return "", "has text after its closing quote"
			}
			return b.String(), ""
		case '\\':
			if i++; i == len(value) || value[i] != '"' && value[i] != '\\' {
				return "", `has an escape other than \" or \\`
			}
		}
		b.WriteByte(value[i])
	}
	return "", "has no closing quote"
}

func printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}
