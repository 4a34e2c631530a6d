package ids

import (
	"crypto/rand"
	"database/sql/driver"
	"encoding/hex"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/onceward/onceward/internal/base/check"
)

// ULID is 48 bits of Unix time in milliseconds followed by 80 random bits. Its
// bytes, its text and its UUID form all sort in the same order.
//
// It converts directly to and from any [16]byte type: uuid.UUID(id), ULID(u).
type ULID [16]byte

const uuidSize = 36

// NewULID returns a ULID for the present, with entropy from crypto/rand. ULIDs
// of one millisecond are in no order: for that, use a [ULIDGenerator].
func NewULID() ULID {
	var id ulid.ULID
	_ = id.SetTime(ulidMillis(time.Now())) // always in range
	_, _ = rand.Read(id[6:])               // never fails
	return ULID(id)
}

// ulidMillis keeps a wild clock within the years 1970 to 9999, which a ULID
// holds with room to spare.
func ulidMillis(t time.Time) uint64 {
	const endOf9999 = 253402300799999
	return uint64(min(max(t.UnixMilli(), 0), endOf9999))
}

// ParseULID reads the 26 characters of a ULID, in either case.
func ParseULID(s string) (ULID, error) {
	if len(s) != ulid.EncodedSize {
		return ULID{}, check.Invalid("ids: a ULID is %d bytes of text, not %d", ulid.EncodedSize, len(s))
	}
	id, err := ulid.ParseStrict(s)
	if err != nil {
		return ULID{}, check.Invalid("ids: %q is not a ULID, which is a digit from 0 to 7, then digits and letters other than I, L, O and U", s)
	}
	return ULID(id), nil
}

// ParseUUID returns the ULID with the bits of a UUID, which is written as
// 8-4-4-4-12 hexadecimal digits in either case.
func ParseUUID(s string) (ULID, error) {
	if len(s) != uuidSize {
		return ULID{}, check.Invalid("ids: a UUID is %d bytes of text, not %d", uuidSize, len(s))
	}
	var id ULID
	_, err := hex.Decode(id[:], []byte(s[:8]+s[9:13]+s[14:18]+s[19:23]+s[24:]))
	if err != nil || s[8] != '-' || s[13] != '-' || s[18] != '-' || s[23] != '-' {
		return ULID{}, check.Invalid("ids: %q is not a UUID, which is 8-4-4-4-12 hexadecimal digits", s)
	}
	return id, nil
}

// String returns id as 26 characters, in upper case.
func (id ULID) String() string { return ulid.ULID(id).String() }

// UUID returns id's bits written as a UUID. It sets no version or variant bits.
func (id ULID) UUID() string {
	s := hex.EncodeToString(id[:])
	return s[:8] + "-" + s[8:12] + "-" + s[12:16] + "-" + s[16:20] + "-" + s[20:]
}

// Bytes returns a copy of id's 16 bytes.
func (id ULID) Bytes() []byte { return id[:] }

// Time returns when id was made, to the millisecond, in UTC.
func (id ULID) Time() time.Time { return ulid.Time(ulid.ULID(id).Time()).UTC() }

// Compare returns -1, 0 or 1 as id sorts before, with or after other.
func (id ULID) Compare(other ULID) int { return ulid.ULID(id).Compare(ulid.ULID(other)) }

// IsZero reports whether id is the zero ULID.
func (id ULID) IsZero() bool { return id == ULID{} }

// MarshalText writes id as [ULID.String] does, also in JSON.
func (id ULID) MarshalText() ([]byte, error) { return ulid.ULID(id).MarshalText() }

// UnmarshalText reads what [ParseULID] does.
func (id *ULID) UnmarshalText(text []byte) error { return parseInto(id, ParseULID, string(text)) }

// Value writes id as a UUID, for a uuid column. A value is not told its
// column's type, so pass [ULID.Bytes] for a bytea or BLOB column, and
// [ULID.String] to keep the 26 characters in a text column.
func (id ULID) Value() (driver.Value, error) { return id.UUID(), nil }

// Scan reads 16 bytes, a ULID's text or a UUID's. It refuses NULL: scan a
// column that may be NULL into a sql.Null[ULID].
func (id *ULID) Scan(src any) error {
	if raw, ok := src.([]byte); ok && len(raw) == len(id) {
		*id = ULID(raw)
		return nil
	}
	text, err := columnText("ULID", src)
	switch {
	case err != nil:
		return err
	case len(text) == uuidSize:
		return parseInto(id, ParseUUID, text)
	}
	return parseInto(id, ParseULID, text)
}
