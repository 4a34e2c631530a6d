// Package envelope packs a message's headers and origin into one column.
//
// The format is stored, so it never changes under its version byte. Version 1
// is the byte 1 and then strings, each a uvarint length and its bytes: the
// causation id, the trace parent, the trace state, and each header's name and
// value. Nothing at all stands for all of these being empty. The correlation
// id is left out: it has a column of its own, to be searched by.
package envelope

import (
	"encoding/binary"
	"errors"

	"github.com/onceward/onceward"
)

const version = 1

// Pack encodes headers and o. The result is never nil.
func Pack(headers map[string]string, o onceward.Origin) []byte {
	if len(headers) == 0 && o == (onceward.Origin{CorrelationID: o.CorrelationID}) {
		return []byte{}
	}
	b := append(make([]byte, 0, 128), version)
	put := func(s string) { b = append(binary.AppendUvarint(b, uint64(len(s))), s...) }
	put(o.CausationID)
	put(o.TraceParent)
	put(o.TraceState)
	for name, value := range headers {
		put(name)
		put(value)
	}
	return b
}

var errDamaged = errors.New("the stored headers are damaged, or from a newer release")

// Unpack decodes b into m's headers and origin, keeping its correlation id.
func Unpack(b []byte, m *onceward.Message) error {
	if len(b) == 0 {
		return nil
	}
	if b[0] != version {
		return errDamaged
	}
	b = b[1:]
	var err error
	next := func() string {
		size, n := binary.Uvarint(b)
		if n <= 0 || size > uint64(len(b)-n) {
			err, b = errDamaged, nil
			return ""
		}
		s := string(b[n:][:size])
		b = b[n:][size:]
		return s
	}
	m.Origin.CausationID = next()
	m.Origin.TraceParent = next()
	m.Origin.TraceState = next()
	if len(b) > 0 {
		m.Headers = map[string]string{}
	}
	for len(b) > 0 {
		name := next()
		m.Headers[name] = next()
	}
	return err
}
