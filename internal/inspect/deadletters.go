package inspect

import (
	"context"
	"slices"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/outbox"
)

// DeadLetters is the dead letters of the outbox and of the consumers, as one list.
// A letter is named by its group and its id. The outbox's group is empty.
type DeadLetters struct {
	core      *storage.Core
	outbox    *outbox.DeadLetters
	consumers *dedup.DeadLetters
}

// Source narrows a list of letters. The zero Source is all of them.
type Source struct {
	Outbox bool   // only the relay's
	Group  string // only this consumer group's
}

// pastOutbox begins the cursors of the consumers' part of the list.
const pastOutbox = "c"

// List returns a page, the outbox's letters first, and the cursor of the next,
// which is empty at the end.
func (l DeadLetters) List(ctx context.Context, from Source, page onceward.Page) (letters []onceward.DeadLetter, next string, err error) {
	if err := check.Page(&page); err != nil {
		return nil, "", err
	}
	if from.Outbox && from.Group != "" {
		return nil, "", check.Invalid("the outbox's dead letters have no group")
	}
	after, past := strings.CutPrefix(page.After, pastOutbox)
	if from.Outbox || !past && from.Group == "" {
		if letters, next, err = l.outbox.List(ctx, page); err != nil || next != "" || from.Outbox {
			return letters, next, err
		}
		after = ""
	}
	room := page.Limit - len(letters)
	more, next, err := l.consumers.List(ctx, from.Group, onceward.Page{After: after, Limit: max(room, 1)})
	switch {
	case err != nil:
		return nil, "", err
	case room == 0 && len(more) > 0:
		return letters, pastOutbox, nil
	case next != "":
		next = pastOutbox + next
	}
	return append(letters, more...), next, nil
}

// Groups returns, in order, the groups that have a letter with this id.
func (l DeadLetters) Groups(ctx context.Context, id string) (groups []string, err error) {
	if err := check.Name("message id", id, LongestID); err != nil {
		return nil, err
	}
	var byRelay bool
	err = l.core.QueryIndexed(ctx,
		outboxdb.New(l.core).IsParked(id, &byRelay),
		dedupdb.New(l.core).ParkedBy(id, func(group string) { groups = append(groups, group) }))
	if byRelay {
		groups = append(groups, "")
	}
	slices.Sort(groups)
	return groups, err
}

// Get returns a letter, or onceward.ErrNotFound.
func (l DeadLetters) Get(ctx context.Context, group, id string) (onceward.DeadLetter, error) {
	if group == "" {
		return l.outbox.Get(ctx, id)
	}
	return l.consumers.Get(ctx, group, id)
}

// Replay has a letter's relay or consumer try it again.
func (l DeadLetters) Replay(ctx context.Context, group, id string) error {
	if group == "" {
		return l.outbox.Replay(ctx, id)
	}
	return l.consumers.Replay(ctx, group, id)
}

// Park makes a letter of a message that the outbox is retrying or has delayed.
func (l DeadLetters) Park(ctx context.Context, id string) error { return l.outbox.Park(ctx, id) }

// Discard deletes a letter for good.
func (l DeadLetters) Discard(ctx context.Context, group, id string) error {
	if group == "" {
		return l.outbox.Discard(ctx, id)
	}
	return l.consumers.Discard(ctx, group, id)
}
