package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
)

type idView struct {
	ID     string    `json:"id"`
	Kind   string    `json:"kind"`
	Time   time.Time `json:"time,omitzero"`
	Prefix string    `json:"prefix,omitempty"`
	ULID   string    `json:"ulid,omitempty"`
	UUID   string    `json:"uuid,omitempty"`
	Node   *int      `json:"node,omitempty"`
}

func (a *app) idCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "id [ID]", Short: "Make an id, or decode a ULID, a UUID, a public id or a Snowflake", Args: cobra.MaximumNArgs(1),
		Example: "  onceward id\n  onceward id --prefix ord\n  onceward id 01ARZ3NDEKTSV4RRFFQ69G5FAV",
	}
	prefix := cmd.Flags().String("prefix", "", "make a public id with this prefix")
	node := cmd.Flags().Int("snowflake", 0, "make a Snowflake for this `node`, which no running generator may have")
	cmd.MarkFlagsMutuallyExclusive("prefix", "snowflake")
	return a.does(cmd, func(_ context.Context, args []string) (err error) {
		public, snowflake := cmd.Flags().Changed("prefix"), cmd.Flags().Changed("snowflake")
		var id string
		switch {
		case len(args) == 1 && (public || snowflake):
			return check.Invalid("--prefix and --snowflake make an id, so they take none")
		case len(args) == 1:
			id = args[0]
		case public:
			id, err = newPublicID(*prefix)
		case snowflake:
			id, err = newSnowflake(*node)
		default:
			id = ids.NewULID().String()
		}
		if err != nil {
			return err
		}
		v, err := decodeID(id)
		if err != nil {
			return &failure{err, exitUsage, "Give a ULID, a UUID, a public id such as ord_01arz3ndektsv4rrffq69g5fav, or a Snowflake."}
		}
		if len(args) == 0 {
			return a.print(v, func(s *sheet) { s.say("%s", id) })
		}
		return a.print(v, v.write)
	})
}

func newPublicID(prefix string) (string, error) {
	id, err := ids.NewPublicID(prefix, ids.NewULID())
	return id.String(), err
}

func newSnowflake(node int) (string, error) {
	generator, err := ids.NewSnowflakeGenerator(node, ids.SnowflakeConfig{})
	if err != nil {
		return "", err
	}
	id, err := generator.Next()
	return id.String(), err
}

// decodeID tells the kind by shape, so that an error says what is wrong for that kind.
func decodeID(s string) (idView, error) {
	const longestSnowflake = 19
	of := func(kind string, id ids.ULID) idView {
		v := idView{ID: s, Kind: kind, ULID: id.String(), UUID: id.UUID()}
		if id.Time().Year() <= 9999 { // JSON has no later date
			v.Time = id.Time()
		}
		return v
	}
	switch {
	case strings.Contains(s, "_"):
		id, err := ids.ParsePublicID(s)
		v := of("public_id", id.ULID())
		v.Prefix = id.Prefix()
		return v, err
	case strings.Contains(s, "-"):
		id, err := ids.ParseUUID(s)
		return of("uuid", id), err
	case len(s) <= longestSnowflake:
		id, err := ids.ParseSnowflake(s)
		return idView{ID: s, Kind: "snowflake", Time: id.Time(), Node: new(id.Node())}, err
	}
	id, err := ids.ParseULID(s)
	return of("ulid", id), err
}

func (v idView) write(s *sheet) {
	rows := [][]any{{"Kind", v.Kind}}
	if !v.Time.IsZero() {
		rows = append(rows, []any{"Time", v.Time})
	}
	if v.Prefix != "" {
		rows = append(rows, []any{"Prefix", v.Prefix})
	}
	if v.Node != nil {
		rows = append(rows, []any{"Node", *v.Node})
	} else {
		rows = append(rows, []any{"ULID", v.ULID}, []any{"UUID", v.UUID})
	}
	s.table(rows)
	if v.Kind == "uuid" {
		s.say("The time means something only if this is a ULID or a version 7 UUID.")
	}
}
