package ids

import "github.com/onceward/onceward/internal/base/check"

// parseInto sets *dest only if text parses, so that a refusal changes nothing.
func parseInto[ID any](dest *ID, parse func(string) (ID, error), text string) error {
	id, err := parse(text)
	if err == nil {
		*dest = id
	}
	return err
}

// columnText returns the text that a driver passed to Scan.
func columnText(kind string, src any) (string, error) {
	switch v := src.(type) {
	case string:
		return v, nil
	case []byte:
		return string(v), nil
	case nil:
		return "", check.Invalid("ids: cannot scan NULL into a %s: use sql.Null[ids.%[1]s]", kind)
	}
	return "", check.Invalid("ids: cannot scan %T into a %s", src, kind)
}
