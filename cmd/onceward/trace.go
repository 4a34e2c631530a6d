package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
)

func (a *app) traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "trace ID", Short: "Tell the story of a request, in time order", Args: cobra.ExactArgs(1),
		Long: `Tell the story of a request, in time order: its record, its messages, what each
consumer made of them, and each step of its sagas. It includes their children, and
the other requests that reached them.

ID is an idempotency key, a correlation id, a message id, a saga's id or key, or
the part of a saga's key before a slash.`,
	}
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		p := a.begin("tracing")
		story, err := db.Trace(ctx, args[0])
		if p.end(); errors.Is(err, onceward.ErrNotFound) {
			return &failure{err, exitNotFound, "Ids are matched exactly. Its records may have expired, or be in Redis or another database: try its correlation id."}
		} else if err != nil {
			return err
		}
		return a.print(story, func(s *sheet) { a.writeTrace(s, story) })
	})
}

func (a *app) writeTrace(s *sheet, story inspect.Trace) {
	if len(story.CorrelationIDs) > 0 {
		s.say("Correlation id: %s", strings.Join(story.CorrelationIDs, ", "))
		s.say("")
	}
	tabulate(s, "TIME KIND NAME STATE DETAIL", story.Entries, func(e inspect.Entry) []any {
		return []any{e.At, e.Kind, e.Name, e.State, detail(e)}
	})
	if story.Truncated {
		s.say("")
		s.say("There is more than one trace shows, and what was left out may be parked or stuck.")
		s.say("`onceward status --check` covers the whole database.")
	}

	var remedies, reviews, stops []string
	for _, e := range story.Entries {
		switch {
		case e.Parked():
			remedies = append(remedies, "dead replay "+sourceFlag(e.Group)+" "+operand(e.MessageID))
		case story.MovedByAnother(e):
		case e.NeedsReview():
			reviews = append(reviews, "saga show "+operand(e.SagaID), "saga resume "+operand(e.SagaID))
		case e.Stuck():
			remedies = append(remedies, "saga resume "+operand(e.SagaID))
		case e.RetriedLong() && e.Kind == inspect.KindSaga:
			stops = append(stops, "saga park "+operand(e.SagaID))
		case e.RetriedLong():
			stops = append(stops, "outbox park "+operand(e.MessageID))
		case e.HeldBy != "" && !slices.ContainsFunc(story.Entries, func(other inspect.Entry) bool { return other.MessageID == e.HeldBy }):
			remedies = append(remedies, "trace "+operand(e.HeldBy))
		}
	}
	a.suggest(s, "Once the cause is fixed", remedies)
	a.suggest(s, "Read what it asks for, do that by hand, and only then resume it", reviews)
	a.suggest(s, "Something has been retried for minutes. Fix the cause, or stop the retries", stops)
}

// suggest writes commands under a heading, each once.
func (a *app) suggest(s *sheet, heading string, commands []string) {
	if len(commands) == 0 {
		return
	}
	if a.url != "" || a.schema != "" {
		heading += ", with the same --db and --schema"
	}
	s.say("")
	s.say("%s:", heading)
	said := map[string]bool{}
	for _, command := range commands {
		if !said[command] {
			said[command] = true
			s.say("  onceward %s", command)
		}
	}
}

func detail(e inspect.Entry) string {
	var parts []string
	add := func(label string, value any, has bool) {
		if has {
			parts = append(parts, label+" "+cell(value))
		}
	}
	add("group", e.Group, e.Group != "")
	add("id", e.MessageID, e.MessageID != "")
	add("id", e.SagaID, e.Kind == inspect.KindSaga)
	add("signal id", e.SignalID, e.SignalID != "")
	add("key", e.Key, e.Key != "")
	add("parent", e.ParentID, e.ParentID != "")
	add("waits for", waitsFor(e.Wait), e.WaitsFor != "")
	add("scope", e.Scope, e.Scope != "")
	add("held back by", e.HeldBy, e.HeldBy != "")
	add("retrying for", e.Retrying, e.Retrying > 0)
	add("due", e.DueAt, !e.DueAt.IsZero())
	add("attempts", e.Attempts, e.Attempts > 1)
	add("took", e.Took, e.Took > 0)
	add("lag", e.Lag, e.Lag > 0)
	add("error:", clip(e.Error), e.Error != "")
	return strings.Join(parts, ", ")
}

// sourceFlag returns the flag that selects a group's dead letters.
func sourceFlag(group string) string {
	if group == "" {
		return "--outbox"
	}
	return fmt.Sprint("--group ", word(group))
}
