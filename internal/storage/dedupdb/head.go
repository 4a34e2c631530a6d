package dedupdb

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
)

// A head is all of a parked message but its id and payload. It is bytes, since
// a message may be parked for holding what no text column can.
//
// The format is stored, so it never changes under its version byte. Version 1
// is the byte 1; the topic, key, correlation id and RFC 3339 creation time,
// each as a uvarint length and its bytes; and then the message's envelope.
const headVersion = 1

var errDamaged = errors.New("the stored message is damaged, or from a newer release")

// PackHead encodes m's head.
func PackHead(m onceward.Message) []byte {
	b := []byte{headVersion}
	for _, s := range []string{m.Topic, m.Key, m.Origin.CorrelationID, m.CreatedAt.UTC().Format(time.RFC3339Nano)} {
		b = append(binary.AppendUvarint(b, uint64(len(s))), s...)
	}
	return append(b, envelope.Pack(m.Headers, m.Origin)...)
}

// UnpackHead decodes b into m.
func UnpackHead(b []byte, m *onceward.Message) error {
	if len(b) == 0 || b[0] != headVersion {
		return errDamaged
	}
	b = b[1:]
	var created string
	for _, field := range []*string{&m.Topic, &m.Key, &m.Origin.CorrelationID, &created} {
		size, n := binary.Uvarint(b)
		if n <= 0 || size > uint64(len(b)-n) {
			return errDamaged
		}
		*field, b = string(b[n:][:size]), b[n:][size:]
	}
	// A sender's year may be one that RFC 3339 lacks, which is no reason to lose the rest.
	m.CreatedAt, _ = time.Parse(time.RFC3339Nano, created)
	return envelope.Unpack(b, m)
}
