package exactjson_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/codec/exactjson"
)

func TestOnlyAnIntegerThatWouldChangeIsKeptAsText(t *testing.T) {
	for _, tt := range []struct {
		text string
		want any
	}{
		{"1", 1.0},
		{"9007199254740992", float64(1 << 53)},
		{"9007199254740993", json.Number("9007199254740993")},
		{"-9007199254740993", json.Number("-9007199254740993")},
		{"1152921504606847000", float64(1 << 60)},                   // as a float64 is written
		{"1152921504606846976", json.Number("1152921504606846976")}, // as an int64 is
		{"18446744073709551615", json.Number("18446744073709551615")},
		{"0.10000000000000001", 0.1},
		{"12345678901234567e3", 12345678901234567e3},
		{`"9007199254740993"`, "9007199254740993"},
	} {
		t.Run(tt.text, func(t *testing.T) {
			var got any
			require.NoError(t, exactjson.Unmarshal([]byte(tt.text), &got))
			assert.Equal(t, tt.want, got)
		})
	}
}

type (
	inner  struct{ Promoted any }
	custom struct{ Value any }
	places struct {
		inner
		Typed   int64
		Number  json.Number
		Pointer *any
		List    []any
		Array   [1]any
		Structs map[int]struct{ Value any }
		Nested  map[string]any
		Custom  custom
	}
)

func (c *custom) UnmarshalJSON(data []byte) error {
	c.Value = json.Number(data)
	return nil
}

func TestSmallNumbersBesideALargeOneDecodeAsUsual(t *testing.T) {
	doc := []byte(`{"Typed": 9007199254740993, "Promoted": 1, "Number": 2, "Pointer": 3, "List": [4, null], "Array": [5],
		"Structs": {"1": {"Value": 6}}, "Nested": {"a": [{"b": 7}], "c": null}, "Custom": 8}`)
	var got, want places
	require.NoError(t, exactjson.Unmarshal(doc, &got))
	require.NoError(t, json.Unmarshal(doc, &want))
	assert.Equal(t, want, got)
}

func TestBadDocumentsAreRefusedAsUsual(t *testing.T) {
	for _, doc := range []string{`9007199254740993 1`, `[9007199254740993`, `{"Typed": "9007199254740993"}`} {
		assert.EqualError(t, exactjson.Unmarshal([]byte(doc), new(places)), json.Unmarshal([]byte(doc), new(places)).Error())
	}
}
