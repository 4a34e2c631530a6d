package ids

import (
	"database/sql/driver"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/onceward/onceward/internal/base/check"
)

// PublicID is a ULID behind a prefix that says what it names, such as
// sto_01arz3ndektsv4rrffq69g5fav. It is written in lower case and read in
// either. Public ids can be compared with ==.
//
// The zero PublicID is no id: null in JSON, and NULL in SQL.
type PublicID struct {
	prefix string
	ulid   ULID
}

const (
	shortestPrefix  = 2
	longestPrefix   = 10
	longestPublicID = longestPrefix + 1 + ulid.EncodedSize
)

// NewPublicID returns id behind prefix, which is 2 to 10 of a-z and 0-9.
func NewPublicID(prefix string, id ULID) (PublicID, error) {
	if err := checkPrefix(prefix); err != nil {
		return PublicID{}, err
	}
	return PublicID{prefix: prefix, ulid: id}, nil
}

func checkPrefix(prefix string) error {
	foreign := func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') }
	if len(prefix) < shortestPrefix || len(prefix) > longestPrefix || strings.ContainsFunc(prefix, foreign) {
		return check.Invalid("ids: the prefix %.40q must be %d to %d of a-z and 0-9", prefix, shortestPrefix, longestPrefix)
	}
	return nil
}

// ParsePublicID reads a public id with any prefix. For an id from a request,
// use [ParsePublicIDWithPrefix].
func ParsePublicID(s string) (PublicID, error) {
	if len(s) > longestPublicID {
		return PublicID{}, check.Invalid("ids: a public id is at most %d bytes, not %d", longestPublicID, len(s))
	}
	prefix, text, found := strings.Cut(s, "_")
	if !found {
		return PublicID{}, check.Invalid("ids: %q is not a public id, which is a prefix, an underscore and a ULID", s)
	}
	id, err := ParseULID(text)
	if err != nil {
		return PublicID{}, err
	}
	return NewPublicID(strings.Map(lowerASCII, prefix), id)
}

// lowerASCII stands in for unicode.ToLower, which turns the Kelvin sign into k.
func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r + 'a' - 'A'
	}
	return r
}

// ParsePublicIDWithPrefix reads a public id and refuses any other prefix, so
// that an order's id is not taken for a store's.
func ParsePublicIDWithPrefix(s, prefix string) (PublicID, error) {
	if err := checkPrefix(prefix); err != nil {
		return PublicID{}, err
	}
	id, err := ParsePublicID(s)
	if err == nil && id.prefix != prefix {
		return PublicID{}, check.Invalid("ids: %q has the prefix %q, and must have %q", s, id.prefix, prefix)
	}
	return id, err
}

// Prefix returns the part of id before the underscore.
func (id PublicID) Prefix() string { return id.prefix }

// ULID returns the part of id after the underscore.
func (id PublicID) ULID() ULID { return id.ulid }

// IsZero reports whether id is the zero PublicID.
func (id PublicID) IsZero() bool { return id.prefix == "" }

// String returns id in lower case, or "" for the zero PublicID.
func (id PublicID) String() string {
	if id.IsZero() {
		return ""
	}
	return id.prefix + "_" + strings.ToLower(id.ulid.String())
}

// MarshalText writes id as [PublicID.String] does. The zero PublicID has no
// text that could be read back, and is refused.
func (id PublicID) MarshalText() ([]byte, error) {
	if id.IsZero() {
		return nil, check.Invalid("ids: the zero PublicID has no text")
	}
	return []byte(id.String()), nil
}

// UnmarshalText reads what [ParsePublicID] does, also from a JSON string.
func (id *PublicID) UnmarshalText(text []byte) error {
	return parseInto(id, ParsePublicID, string(text))
}

// MarshalJSON writes a string, or null for the zero PublicID.
func (id PublicID) MarshalJSON() ([]byte, error) {
	if id.IsZero() {
		return []byte("null"), nil
	}
	return []byte(`"` + id.String() + `"`), nil
}

// Value writes id for a text column, or NULL for the zero PublicID.
func (id PublicID) Value() (driver.Value, error) {
	if id.IsZero() {
		return nil, nil
	}
	return id.String(), nil
}

// Scan reads a text column. NULL is the zero PublicID.
func (id *PublicID) Scan(src any) error {
	if src == nil {
		*id = PublicID{}
		return nil
	}
	text, err := columnText("PublicID", src)
	if err != nil {
		return err
	}
	return id.UnmarshalText([]byte(text))
}
