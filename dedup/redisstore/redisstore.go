// Package redisstore keeps the marks and dead letters of leased consumers in
// Redis 5 or later: one server, Sentinel or Cluster.
//
// They last only as long as Redis keeps them. Eviction, a restart without
// persistence or a failover can lose a mark, whose message can then run again,
// or a parked message, of which there is no other copy.
package redisstore

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// Config holds a store's settings. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// Prefix starts every Redis key. The default is "onceward:dedup:". It must
	// have no braces: the group follows it as the hash tag.
	Prefix string

	// Limits bounds ids, topics and payloads.
	Limits onceward.Limits

	// Logger receives what goes wrong. The default is [slog.Default].
	Logger *slog.Logger

	// Observer, if set, watches every delivery.
	Observer onceward.Observer
}

// New returns a store on client, which stays yours to close. It does not connect.
// A context's deadline bounds every call, whatever the client's options.
func New(client redis.UniversalClient, cfg Config) (*dedup.LeaseStore, error) {
	if client == nil {
		return nil, check.Invalid("redisstore: the client is nil")
	}
	if strings.ContainsAny(cfg.Prefix, "{}") {
		return nil, check.Invalid("redisstore: Prefix is %q, and must have no braces", cfg.Prefix)
	}
	if err := check.Limits(&cfg.Limits); err != nil {
		return nil, fmt.Errorf("redisstore: %w", err)
	}
	b := backend{client: client, prefix: cmp.Or(cfg.Prefix, "onceward:dedup:"), turns: new(probation.Turns)}
	return (*dedup.LeaseStore)(dedupdb.NewStore(b, hooks.New(cfg.Logger, cfg.Observer), cfg.Limits)), nil
}

// backend implements dedupdb.Backend.
type backend struct {
	client redis.UniversalClient
	prefix string
	turns  *probation.Turns
}

// key names one of a group's keys. They share a hash slot, so that one script
// can park a message and list it.
func (b backend) key(group, name string) string {
	return b.prefix + "{" + url.QueryEscape(group) + "}:" + name
}

// groupsKey names the set of groups that have ever parked a message.
func (b backend) groupsKey() string { return b.prefix + "groups" }

// run runs a script about one message.
func (b backend) run(ctx context.Context, script *redis.Script, group, id string, args ...any) ([]string, error) {
	keys := []string{b.key(group, "mark:"+id), b.key(group, "letter:"+id), b.key(group, "parked"), b.key(group, "replays"), b.key(group, "seq")}
	return within(ctx, func() ([]string, error) {
		return script.Run(ctx, b.client, keys, append([]any{id}, args...)...).StringSlice()
	})
}

// within returns when ctx ends, which by default go-redis does not. The call is
// left to the client's own time-outs.
func within[T any](ctx context.Context, call func() (T, error)) (T, error) {
	value, err := loop.Within(ctx, call)
	return value, onceward.Unavailable(err)
}

// millis rounds d up, so that nothing ends early.
func millis(d time.Duration) int64 {
	return d.Milliseconds() + int64(min(d%time.Millisecond, 1))
}

func (b backend) Claim(ctx context.Context, m dedupdb.Mark, ttl time.Duration) (dedupdb.Claim, error) {
	reply, err := b.run(ctx, claimScript, m.Group, m.ID, m.Owner, millis(m.Retention), millis(ttl), m.Topic, m.CorrelationID)
	switch {
	case err != nil:
		return dedupdb.Claim{}, err
	case reply[0] == "won":
		return dedupdb.Claim{Won: true, Spent: int(number(reply[1])), Suspect: reply[2] == "1"}, nil
	}
	return dedupdb.Claim{State: dedupdb.State(reply[0]), Wait: time.Duration(number(reply[1])) * time.Millisecond}, nil
}

func (b backend) Renew(ctx context.Context, m dedupdb.Mark, ttl time.Duration) (bool, error) {
	reply, err := b.run(ctx, renewScript, m.Group, m.ID, m.Owner, millis(m.Retention), millis(ttl))
	return len(reply) > 0, err
}

func (b backend) Settle(ctx context.Context, m dedupdb.Mark, s dedupdb.Settlement) (bool, error) {
	args := []any{m.Owner, millis(m.Retention), millis(s.Delay), string(s.State), s.Attempts, s.Error}
	if s.State == dedupdb.Parked {
		// The set is in another slot. It goes first, so that no letter is ever unlisted.
		if _, err := within(ctx, func() (int64, error) { return b.client.SAdd(ctx, b.groupsKey(), m.Group).Result() }); err != nil {
			return false, err
		}
		args = append(args, dedupdb.PackHead(s.Message), string(s.Message.Payload))
	}
	reply, err := b.run(ctx, settleScript, m.Group, m.ID, args...)
	return len(reply) > 0, err
}

// Maintain leaves expired marks to Redis.
func (backend) Maintain(_ context.Context, work func(<-chan struct{}, time.Duration)) error {
	work(nil, time.Second)
	return nil
}
