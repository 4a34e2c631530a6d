// Package redisstore keeps leased idempotency records in Redis 5 or later: one
// server, Sentinel or Cluster.
//
// A record lasts only as long as Redis keeps it. Eviction, a restart without
// persistence or a failover can lose one, and its request can then run again.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/work/loop"
)

// Config holds a store's settings. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// Prefix starts every Redis key. The default is "onceward:idempotency:".
	// The request's key, scope and operation follow, escaped as in a URL's query
	// and joined by colons.
	Prefix string

	// Limits bounds keys, scopes and stored results.
	Limits onceward.Limits

	// Logger receives what goes wrong. The default is [slog.Default].
	Logger *slog.Logger

	// Observer, if set, watches every request.
	Observer onceward.Observer
}

// New returns a store on client, which stays yours to close. It does not connect.
// A context's deadline bounds every call, whatever the client's options.
func New(client redis.UniversalClient, cfg Config) (*idempotency.LeaseStore, error) {
	if client == nil {
		return nil, check.Invalid("redisstore: the client is nil")
	}
	if err := check.Limits(&cfg.Limits); err != nil {
		return nil, fmt.Errorf("redisstore: %w", err)
	}
	b := backend{client: client, prefix: cmp.Or(cfg.Prefix, "onceward:idempotency:")}
	return (*idempotency.LeaseStore)(idempotencydb.NewStore(b, hooks.New(cfg.Logger, cfg.Observer), cfg.Limits)), nil
}

// backend implements idempotencydb.Backend.
type backend struct {
	client redis.UniversalClient
	prefix string
}

func (b backend) Claim(ctx context.Context, r idempotencydb.Record, ttl time.Duration) (idempotencydb.Record, error) {
	fields, err := b.run(ctx, claimScript, r, ttl).StringSlice()
	switch {
	case err != nil:
		return idempotencydb.Record{}, explain(err)
	case len(fields) == 0:
		return r, nil
	}
	return idempotencydb.Record{
		ID: r.ID, Owner: fields[0], State: idempotencydb.State(fields[1]),
		CorrelationID: fields[2], Fingerprint: []byte(fields[3]), Result: []byte(fields[4]),
	}, nil
}

func (b backend) Renew(ctx context.Context, r idempotencydb.Record, ttl time.Duration) (bool, error) {
	held, err := b.run(ctx, renewScript, r, ttl).Bool()
	return held, explain(err)
}

func (b backend) Complete(ctx context.Context, r idempotencydb.Record, ttl time.Duration) (bool, error) {
	kept, err := b.run(ctx, completeScript, r, ttl).Bool()
	return kept, explain(err)
}

func (b backend) Release(ctx context.Context, r idempotencydb.Record) error {
	return explain(b.run(ctx, releaseScript, r, 0).Err())
}

// Sweep leaves expired records to Redis.
func (backend) Sweep(context.Context) {}

// run returns when ctx ends, although go-redis by default waits out its own
// time-outs. A script that arrives after that is harmless: each checks its owner.
func (b backend) run(ctx context.Context, script *redis.Script, r idempotencydb.Record, ttl time.Duration) *redis.Cmd {
	key := b.prefix + url.QueryEscape(r.Key) + ":" + url.QueryEscape(r.Scope) + ":" + url.QueryEscape(r.Operation)
	return redis.NewCmdResult(loop.Within(ctx, func() (any, error) {
		return script.Run(ctx, b.client, []string{key},
			r.Owner, ttl.Milliseconds(), string(r.State), r.CorrelationID, r.Fingerprint, r.Result).Result()
	}))
}

func explain(err error) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	return onceward.Unavailable(fmt.Errorf("redisstore: %w", err))
}
