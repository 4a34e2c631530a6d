package main

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
)

func (a *app) deadCommand() *cobra.Command {
	return group("dead", "Look at parked messages, and replay or discard them",
		a.deadListCommand(), a.deadShowCommand(), a.deadReplayCommand(), a.deadDiscardCommand())
}

// letterName names one dead letter. The outbox's group is empty.
type letterName struct {
	ID    string `json:"id"`
	Group string `json:"group"`
}

type letterView struct {
	letterName
	Topic         string    `json:"topic"`
	Key           string    `json:"key"`
	CorrelationID string    `json:"correlation_id"`
	Attempts      int       `json:"attempts"`
	Error         string    `json:"error"`
	CreatedAt     time.Time `json:"created_at,omitzero"`
	ParkedAt      time.Time `json:"parked_at"`
}

func viewLetter(l onceward.DeadLetter) letterView {
	m := l.Message
	return letterView{letterName{m.ID, l.Group}, m.Topic, m.Key, m.Origin.CorrelationID, l.Attempts, l.Error, m.CreatedAt, l.ParkedAt}
}

func (n letterName) source() string { return cmp.Or(n.Group, "(outbox)") }

// letterFilter is the flags that select dead letters.
type letterFilter struct {
	inspect.Source
	topic string
}

func (a *app) sourceFlags(cmd *cobra.Command) *letterFilter {
	f := &letterFilter{}
	cmd.Flags().BoolVar(&f.Outbox, "outbox", false, "only those that the relay parked")
	cmd.Flags().Var((*name)(&f.Group), "group", "only those that this consumer group parked")
	cmd.MarkFlagsMutuallyExclusive("outbox", "group")
	completeFlag(cmd, "group", a.fromDatabase(func(ctx context.Context, db *database) (groups []string, err error) {
		s, err := db.Status(ctx)
		for _, g := range s.Groups {
			groups = append(groups, g.Group)
		}
		return groups, err
	}))
	if strings.Contains(cmd.Use, "ID") {
		cmd.ValidArgsFunction = a.fromDatabase(func(ctx context.Context, db *database) ([]string, error) {
			letters, _, err := db.DeadLetters.List(ctx, f.Source, onceward.Page{})
			return convert(letters, func(l onceward.DeadLetter) string { return l.Message.ID }), err
		})
	}
	return f
}

func (f *letterFilter) topicFlag(cmd *cobra.Command) {
	cmd.Flags().Var((*name)(&f.topic), "topic", "only those with this topic")
}

// list returns the next page that has a match. Topics have no index, so it may be short.
func (f *letterFilter) list(ctx context.Context, db *database, page onceward.Page) (letters []onceward.DeadLetter, next string, err error) {
	for {
		letters, page.After, err = db.DeadLetters.List(ctx, f.Source, page)
		letters = slices.DeleteFunc(letters, func(l onceward.DeadLetter) bool { return f.topic != "" && l.Message.Topic != f.topic })
		if err != nil || len(letters) > 0 || page.After == "" {
			return letters, page.After, err
		}
	}
}

// find returns the one letter that id names.
func (f *letterFilter) find(ctx context.Context, db *database, id string) (letterName, error) {
	groups, err := db.DeadLetters.Groups(ctx, id)
	if f.Source != (inspect.Source{}) {
		groups = slices.DeleteFunc(groups, func(group string) bool { return group != f.Group })
	}
	switch {
	case err != nil:
		return letterName{}, err
	case len(groups) == 0:
		return letterName{}, fail(exitNotFound, "`onceward dead list` shows what is parked, and `onceward trace` what became of a message.",
			"no such parked message: %q", id)
	case len(groups) > 1:
		return letterName{}, fail(exitUsage, "Add one of: "+strings.Join(convert(groups, sourceFlag), ", "), "%q is parked in %d places", id, len(groups))
	}
	return letterName{id, groups[0]}, nil
}

func (a *app) deadListCommand() *cobra.Command {
	var page onceward.Page
	cmd := &cobra.Command{Use: "list", Short: "List parked messages, the outbox's first"}
	filter := a.sourceFlags(cmd)
	filter.topicFlag(cmd)
	pageFlags(cmd, &page)
	return a.uses(cmd, func(ctx context.Context, db *database, _ []string) error {
		p := a.begin("searching")
		letters, next, err := filter.list(ctx, db, page)
		if p.end(); err != nil {
			return err
		}
		views := convert(letters, viewLetter)
		return a.print(map[string]any{"letters": views, "next": next}, func(s *sheet) {
			if len(views) == 0 {
				s.say("No parked messages.")
				return
			}
			tabulate(s, "ID GROUP TOPIC PARKED ATTEMPTS ERROR", views, func(l letterView) []any {
				return []any{l.ID, l.source(), l.Topic, l.ParkedAt, l.Attempts, clip(l.Error)}
			})
			s.more(next)
		})
	})
}

func (a *app) deadShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show ID", Short: "Show a parked message, with its payload and its error", Args: cobra.ExactArgs(1)}
	filter := a.sourceFlags(cmd)
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		which, err := filter.find(ctx, db, args[0])
		if err != nil {
			return err
		}
		letter, err := db.DeadLetters.Get(ctx, which.Group, which.ID)
		if err != nil {
			return err
		}
		v := struct {
			letterView
			contentView
		}{viewLetter(letter), viewContent(letter.Message)}
		return a.print(v, func(s *sheet) {
			writeMessage(s, [][]any{{"Id", v.ID}, {"Parked by", v.source()}, {"Parked at", v.ParkedAt}, {"Attempts", v.Attempts}}, letter.Message, v.Error)
		})
	})
}
