package envelope_test

import (
	"bytes"
	"encoding/binary"
	"maps"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
)

// fields reads the format as the package comment has it.
func fields(column []byte) (all []string, ok bool) {
	if len(column) == 0 {
		return make([]string, 3), true
	}
	rest := bytes.NewBuffer(column[1:])
	for rest.Len() > 0 {
		size, err := binary.ReadUvarint(rest)
		if err != nil || size > uint64(rest.Len()) {
			return nil, false
		}
		all = append(all, string(rest.Next(int(size))))
	}
	return all, column[0] == 1 && len(all) >= 3 && len(all)%2 == 1
}

func FuzzUnpack(f *testing.F) {
	for _, seed := range []string{
		"", "\x01", "\x02\x00\x00\x00", "\x01\x01c\x01p\x01s", "\x01\x00\x00\x00\x01a", "\x01\x00\x00\x00\x01a\x02b",
		"\x01\x00\x00\x00\x01a\x01\xff\x00\x00", "\x01\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, column []byte) {
		want, ok := fields(column)
		if !ok {
			require.Error(t, envelope.Unpack(column, new(onceward.Message)))
			return
		}
		origin := onceward.Origin{CorrelationID: "kept", CausationID: want[0], TraceParent: want[1], TraceState: want[2]}
		headers := map[string]string{}
		for i := 3; i < len(want); i += 2 {
			headers[want[i]] = want[i+1]
		}
		for _, packed := range [][]byte{column, envelope.Pack(headers, origin)} {
			got := onceward.Message{Origin: onceward.Origin{CorrelationID: "kept"}}
			require.NoError(t, envelope.Unpack(packed, &got))
			require.Equal(t, origin, got.Origin)
			require.True(t, maps.Equal(headers, got.Headers), "%q became %q", headers, got.Headers)
		}
	})
}
