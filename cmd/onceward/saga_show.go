package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/saga"
)

func (a *app) sagaShowCommand() *cobra.Command {
	var page onceward.Page
	cmd := &cobra.Command{
		Use: "show SAGA", Short: "Show a saga, by its id or key, with its state, signals, children and history",
		Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeSagas(saga.Filter{}),
	}
	pageFlags(cmd, &page)
	return a.uses(cmd, func(ctx context.Context, db *database, args []string) error {
		id, err := findSaga(ctx, db, args[0])
		if err != nil {
			return err
		}
		s, err := db.Saga(ctx, id)
		if err != nil {
			return err
		}
		events, next, err := db.Sagas.History(ctx, id, page)
		if err != nil {
			return err
		}
		v := sagaDetail{
			sagaView: viewSaga(s.Instance, s.Retry, s.Wait), State: s.State, Next: next,
			Skipped: s.Skipped, Accepts: s.Accepts, Signals: s.Signals, EarlierSignals: s.EarlierSignals, Children: s.Tree,
			History: convert(events, func(e saga.Event) eventView {
				return eventView{e.At, e.Kind, e.Step, e.Took, e.Error, e.MessageID, e.CorrelationID}
			}),
		}
		// An unreadable state is one reason to be stuck, so it is shown as a string.
		if !json.Valid(v.State) {
			if v.State, err = json.Marshal(string(v.State)); err != nil {
				return err
			}
		}
		return a.print(v, v.write)
	})
}

type sagaDetail struct {
	sagaView
	State   json.RawMessage `json:"state"`
	History []eventView     `json:"history"`
	Next    string          `json:"next"`

	Skipped        []string         `json:"skipped_steps,omitempty"`
	Accepts        []string         `json:"accepts,omitempty"`
	Signals        []inspect.Signal `json:"signals,omitempty"`
	EarlierSignals int              `json:"earlier_signals,omitempty"`
	Children       inspect.Tree     `json:"children,omitzero"`
}

type eventView struct {
	At            time.Time      `json:"at"`
	Event         saga.EventKind `json:"event"`
	Step          string         `json:"step"`
	Took          time.Duration  `json:"took_ns"`
	Error         string         `json:"error"`
	MessageID     string         `json:"message_id"`
	CorrelationID string         `json:"correlation_id"`
}

func (v sagaDetail) write(s *sheet) {
	rows := [][]any{
		{"Id", v.ID}, {"Kind", v.Kind}, {"Key", v.Key}, {"Status", v.Status}, {"Steps", strings.Join(v.Steps, ", ")}, {"Step", v.Step},
		{"Attempts", v.Attempts}, {"Failed step", v.FailedStep}, {"Correlation id", v.CorrelationID}, {"Created", v.CreatedAt}, {"Updated", v.UpdatedAt},
	}
	add := func(label, value string) {
		if value != "" {
			rows = append(rows, []any{label, value})
		}
	}
	add("Parent", v.ParentID)
	add("Waits for", waitsFor(v.Wait))
	add("Skipped", strings.Join(v.Skipped, ", "))
	add("Accepts", strings.Join(v.Accepts, ", "))
	if !v.RetryingSince.IsZero() {
		add("Retrying", "for "+v.retrying()+", since "+cell(v.RetryingSince))
	}
	s.table(rows)
	s.section("Failure", v.Failure)
	s.section("Last error", v.Error)
	s.section("Stuck", v.Advice())
	var state bytes.Buffer
	_ = json.Indent(&state, v.State, "", "  ") // it is valid
	s.section("State", state.String())
	if len(v.Signals) > 0 {
		s.say("")
		tabulate(s, "SENT SIGNAL ID STATE", v.Signals, func(g inspect.Signal) []any { return []any{g.SentAt, g.Name, g.ID, g.State} })
	}
	if v.EarlierSignals > 0 {
		s.say("Not shown: %s.", count(v.EarlierSignals, "earlier signal"))
	}
	writeTree(s, v.Children)
	if len(v.History) > 0 {
		s.say("")
		tabulate(s, "TIME STEP EVENT TOOK ERROR", v.History, func(e eventView) []any { return []any{e.At, e.Step, e.Event, e.Took, clip(e.Error)} })
	}
	s.more(v.Next)
}

func writeTree(s *sheet, tree inspect.Tree) {
	if len(tree.Nodes) == 0 {
		return
	}
	s.say("")
	tabulate(s, "STEP CHILD STATUS ID DETAIL", tree.Nodes, func(n inspect.Node) []any {
		name, detail := n.Kind+" "+n.Key, waitsFor(n.Wait)
		if n.Branch != "" {
			name = "branch " + n.Branch
		}
		if detail != "" {
			detail = "waits for " + detail
		}
		return []any{strings.Repeat("  ", n.Depth) + n.ParentStep, strings.Repeat("  ", n.Depth) + name, n.State(), n.ID, cmp.Or(detail, clip(n.Error))}
	})
	if tree.Omitted > 0 {
		var counts []string
		for _, status := range statuses {
			if n := tree.Counts[saga.Status(status)]; n > 0 {
				counts = append(counts, fmt.Sprint(n, " ", status))
			}
		}
		s.say("Not shown: %d more. In all: %s.", tree.Omitted, strings.Join(counts, ", "))
	}
}
