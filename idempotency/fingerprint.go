package idempotency

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/canonjson"
	"github.com/onceward/onceward/internal/codec/digest"
)

// Fingerprint is a SHA-256 digest of what a request asks for. The same input
// has the same fingerprint in every release.
type Fingerprint [sha256.Size]byte

// String returns f in hexadecimal, which can be a field of another fingerprint.
func (f Fingerprint) String() string { return hex.EncodeToString(f[:]) }

// FingerprintOf sums up a list of fields. Their boundaries count: ("ab", "c")
// and ("a", "bc") differ.
func FingerprintOf(fields ...string) Fingerprint { return digest.Of(fields...) }

const defaultJSONDepth = 1000

// FingerprintJSON sums up a JSON document. White space, a byte-order mark, the
// order of keys and the choice of escapes make no difference. Numbers count as
// written, so 1 and 1.0 differ, and a repeated key counts each time, in order.
//
// A document that is malformed, not UTF-8 or nested more than 1,000 deep gets
// an error that matches [onceward.ErrInvalid].
func FingerprintJSON(doc []byte) (Fingerprint, error) {
	reduced, err := canonjson.Reduce(doc, defaultJSONDepth)
	if err != nil {
		return Fingerprint{}, check.Invalid("idempotency: %v", err)
	}
	return sumOf('j', reduced), nil
}

// sumOf keeps different kinds of input apart.
func sumOf(kind byte, data []byte) (f Fingerprint) {
	h := sha256.New()
	h.Write([]byte{kind})
	h.Write(data)
	h.Sum(f[:0])
	return f
}
