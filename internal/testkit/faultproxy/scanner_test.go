package faultproxy

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

// A real server cannot be made to split its output at every byte.
func TestScannerFindsTheCommitHoweverTheStreamIsSplit(t *testing.T) {
	message := func(kind byte, body string) []byte {
		return append(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(body)+4)), body...)
	}
	commit := message('C', "COMMIT\x00")
	stream := slices.Concat(message('1', ""), message('C', "INSERT 0 10\x00"), message('D', string(commit)), commit)

	for size := 1; size <= len(stream); size++ {
		var scanner commitScanner
		seen := 0
		for chunk := range slices.Chunk(stream, size) {
			seen += len(chunk)
			assert.Equal(t, seen == len(stream), scanner.scan(chunk), "chunks of %d, at byte %d", size, seen)
		}
	}
}
