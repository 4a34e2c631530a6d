// Package exactjson decodes JSON without changing the digits of an integer.
package exactjson

import (
	"bytes"
	"encoding"
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
)

// Unmarshal is json.Unmarshal, except for an integer that goes into an interface
// and that a float64 would write with other digits. That one is a json.Number.
func Unmarshal[T any](data []byte, v *T) error {
	if !hasLongNumber(data) || !json.Valid(data) {
		return json.Unmarshal(data, v)
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	err := decoder.Decode(v)
	restoreFloats(reflect.ValueOf(v).Elem())
	return err
}

// hasLongNumber reports whether data has a run of digits that may be over 2^53.
func hasLongNumber(data []byte) bool {
	const safeDigits = 15
	run := 0
	for _, c := range data {
		if run++; c < '0' || c > '9' {
			run = 0
		}
		if run > safeDigits {
			return true
		}
	}
	return false
}

// restoreFloats makes a float64 of each number in an interface within v, if that
// loses no digit. v is addressable.
func restoreFloats(v reflect.Value) {
	if decodesItself(v.Type()) {
		return
	}
	switch v.Kind() {
	case reflect.Interface:
		if v.NumMethod() == 0 && !v.IsNil() && v.CanSet() {
			v.Set(reflect.ValueOf(restored(v.Interface())))
		}
	case reflect.Pointer:
		if !v.IsNil() {
			restoreFloats(v.Elem())
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() || field.Anonymous {
				restoreFloats(value)
			}
		}
	case reflect.Slice, reflect.Array:
		if v.Type().Elem().Kind() != reflect.Uint8 {
			for i := range v.Len() {
				restoreFloats(v.Index(i))
			}
		}
	case reflect.Map:
		if !v.CanSet() {
			return
		}
		element := reflect.New(v.Type().Elem()).Elem()
		for entries := v.MapRange(); entries.Next(); {
			element.SetIterValue(entries)
			restoreFloats(element)
			v.SetMapIndex(entries.Key(), element)
		}
	}
}

// decodesItself reports whether a value of type t holds what its own method chose.
func decodesItself(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	return p.Implements(reflect.TypeFor[json.Unmarshaler]()) || p.Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

// restored is restoreFloats for what the decoder puts in an empty interface.
func restored(value any) any {
	switch v := value.(type) {
	case json.Number:
		f, err := v.Float64()
		if err == nil && (strings.ContainsAny(v.String(), ".eE") || strconv.FormatFloat(f, 'f', -1, 64) == v.String()) {
			return f
		}
	case []any:
		for i := range v {
			v[i] = restored(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = restored(v[key])
		}
	}
	return value
}
