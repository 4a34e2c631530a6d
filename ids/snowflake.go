package ids

import (
	"database/sql/driver"
	"encoding/json"
	"time"

	"github.com/bwmarrin/snowflake"

	"github.com/onceward/onceward/ids/internal/flake"
	"github.com/onceward/onceward/internal/base/check"
)

// Snowflake is a 63-bit id: 41 bits of milliseconds since 4 November 2010, 10
// of node id and 12 of sequence, which lasts until 2080. That is the default
// layout of bwmarrin/snowflake, whatever the program sets that package's
// variables to.
//
// It is a string in JSON, because JavaScript rounds numbers this large.
type Snowflake int64

// ParseSnowflake reads decimal digits, with no sign and no leading zero.
func ParseSnowflake(s string) (Snowflake, error) {
	const longest = 19
	if len(s) > longest {
		return 0, check.Invalid("ids: a Snowflake is at most %d digits, not %d bytes", longest, len(s))
	}
	id, err := snowflake.ParseString(s)
	if err != nil || id < 0 || id.String() != s {
		return 0, check.Invalid("ids: %q is not a Snowflake, which is a decimal number below 2^63 with no sign or leading zero", s)
	}
	return Snowflake(id), nil
}

// String returns id in decimal.
func (id Snowflake) String() string { return snowflake.ID(id).String() }

// Time returns when id was made, to the millisecond, in UTC.
func (id Snowflake) Time() time.Time { return time.UnixMilli(flake.Millis(int64(id))).UTC() }

// Node returns the node id of the generator that made id.
func (id Snowflake) Node() int { return flake.Node(int64(id)) }

func (id Snowflake) check() error {
	if id < 0 {
		return check.Invalid("ids: %d is not a Snowflake, which is never negative", int64(id))
	}
	return nil
}

// MarshalText writes id in decimal, which makes it a string in JSON.
func (id Snowflake) MarshalText() ([]byte, error) {
	if err := id.check(); err != nil {
		return nil, err
	}
	return []byte(id.String()), nil
}

// UnmarshalText reads what [ParseSnowflake] does.
func (id *Snowflake) UnmarshalText(text []byte) error {
	return parseInto(id, ParseSnowflake, string(text))
}

// UnmarshalJSON reads a string or a whole number. Null leaves id as it is.
func (id *Snowflake) UnmarshalJSON(data []byte) error {
	text := string(data)
	if text == "null" {
		return nil
	}
	if len(data) > 0 && data[0] == '"' {
		if err := json.Unmarshal(data, &text); err != nil {
			return check.Invalid("ids: a Snowflake is not valid JSON: %v", err)
		}
	}
	return parseInto(id, ParseSnowflake, text)
}

// Value writes id for a bigint column.
func (id Snowflake) Value() (driver.Value, error) {
	if err := id.check(); err != nil {
		return nil, err
	}
	return int64(id), nil
}

// Scan reads an integer or decimal text. It refuses NULL: scan a column that
// may be NULL into a sql.Null[Snowflake].
func (id *Snowflake) Scan(src any) error {
	if n, ok := src.(int64); ok {
		if err := Snowflake(n).check(); err != nil {
			return err
		}
		*id = Snowflake(n)
		return nil
	}
	text, err := columnText("Snowflake", src)
	if err != nil {
		return err
	}
	return parseInto(id, ParseSnowflake, text)
}
