package redisstore

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/work/lease"
)

// cursor is a place in the list, which goes group by group.
type cursor struct {
	seq   int64
	group string
}

func (c cursor) String() string { return fmt.Sprintf("%d.%s", c.seq, url.QueryEscape(c.group)) }

func parseCursor(s string) (c cursor, err error) {
	if s == "" {
		return c, nil
	}
	seq, group, ok := strings.Cut(s, ".")
	if c.seq, err = strconv.ParseInt(seq, 10, 64); err == nil {
		c.group, err = url.QueryUnescape(group)
	}
	if !ok || err != nil {
		return c, dedupdb.ErrCursor
	}
	return c, nil
}

func (b backend) List(ctx context.Context, group string, page onceward.Page) (letters []onceward.DeadLetter, next string, err error) {
	at, err := parseCursor(page.After)
	if err != nil {
		return nil, "", err
	}
	groups := []string{group}
	if group == "" {
		if groups, err = within(ctx, func() ([]string, error) { return b.client.SMembers(ctx, b.groupsKey()).Result() }); err != nil {
			return nil, "", err
		}
		slices.Sort(groups)
	}
	left, room := page.Limit, dedupdb.PageBytes
	for _, group := range groups {
		if group < at.group {
			continue
		}
		span := &redis.ZRangeBy{Min: "-inf", Max: "+inf", Count: int64(left) + 1}
		if group == at.group {
			span.Min = fmt.Sprintf("(%d", at.seq)
		}
		parked, err := within(ctx, func() ([]redis.Z, error) {
			return b.client.ZRangeByScoreWithScores(ctx, b.key(group, "parked"), span).Result()
		})
		if err != nil {
			return nil, "", err
		}
		for _, z := range parked {
			if left == 0 || room <= 0 {
				return letters, at.String(), nil
			}
			at, left = cursor{int64(z.Score), group}, left-1
			letter, err := b.Get(ctx, group, fmt.Sprint(z.Member))
			if errors.Is(err, onceward.ErrNotFound) {
				continue // replayed or discarded just now
			}
			if err != nil {
				return nil, "", err
			}
			letters, room = append(letters, letter), room-len(letter.Message.Payload)
		}
	}
	return letters, "", nil
}

func (b backend) Get(ctx context.Context, group, id string) (onceward.DeadLetter, error) {
	letter, replay, err := b.read(ctx, group, id)
	if err == nil && replay != nil {
		return onceward.DeadLetter{}, onceward.ErrNotFound
	}
	return letter, err
}

// read returns a kept message, and its replay if one was asked for.
func (b backend) read(ctx context.Context, group, id string) (onceward.DeadLetter, *dedupdb.Replay, error) {
	reply, err := b.run(ctx, getScript, group, id)
	if err = found(reply, err); err != nil {
		return onceward.DeadLetter{}, nil, err
	}
	letter := onceward.DeadLetter{
		Message: onceward.Message{ID: id, Payload: []byte(reply[1])}, Group: group,
		Attempts: int(number(reply[2])), Error: reply[3], ParkedAt: time.UnixMilli(number(reply[4])).UTC(),
	}
	if err := dedupdb.UnpackHead([]byte(reply[0]), &letter.Message); err != nil || reply[5] == "" {
		return letter, nil, err
	}
	return letter, &dedupdb.Replay{Message: letter.Message, Wait: time.Duration(number(reply[5])) * time.Millisecond}, nil
}

func found(reply []string, err error) error {
	if err == nil && len(reply) == 0 {
		return onceward.ErrNotFound
	}
	return err
}

func (b backend) Replay(ctx context.Context, group, id string) error {
	return found(b.run(ctx, replayScript, group, id, lease.NewOwner()))
}

func (b backend) Discard(ctx context.Context, group, id string) error {
	return found(b.run(ctx, discardScript, group, id, lease.NewOwner()))
}

func (b backend) Keep(ctx context.Context, m dedupdb.Mark, message onceward.Message, delay time.Duration) error {
	_, err := b.run(ctx, keepScript, m.Group, m.ID, "", millis(m.Retention), millis(delay), dedupdb.PackHead(message), string(message.Payload))
	return err
}

func (b backend) NextReplay(ctx context.Context, group string) (*dedupdb.Replay, error) {
	first, err := within(ctx, func() ([]string, error) { return b.client.ZRange(ctx, b.key(group, "replays"), 0, 0).Result() })
	if err != nil || len(first) == 0 {
		return nil, err
	}
	_, replay, err := b.read(ctx, group, first[0])
	if errors.Is(err, onceward.ErrNotFound) {
		// It was finished just now, or evicted and must not hold up the rest.
		return nil, b.Replayed(ctx, group, first[0], 0)
	}
	return replay, err
}

func (b backend) Replayed(ctx context.Context, group, id string, delay time.Duration) error {
	_, err := b.run(ctx, replayedScript, group, id, "", millis(delay))
	return err
}
