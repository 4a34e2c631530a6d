// Package digest hashes a list of fields. Digests are stored and name locks, so
// the format never changes.
package digest

import (
	"crypto/sha256"
	"encoding/binary"
)

// Of returns the SHA-256 of the byte 'f', and then each field as a uvarint length and its bytes.
func Of(fields ...string) [sha256.Size]byte {
	joined := append(make([]byte, 0, 256), 'f')
	for _, field := range fields {
		joined = append(binary.AppendUvarint(joined, uint64(len(field))), field...)
	}
	return sha256.Sum256(joined)
}
