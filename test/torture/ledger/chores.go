package main

import (
	"context"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/test/torture/chores"
)

// serveChores returns the relay's destination: this process for the chores of
// that path, and the broker for every other message.
func (l *ledger) serveChores() onceward.Handler {
	all := chores.Define(l.db, l.worker, chores.Board(l.Board))
	l.subscribe("chores", 8, all.Consumer(chores.Broker, chores.Healthy, consumerConfig), chores.Broker.Topic(chores.Healthy))
	router := all.Router(consumerConfig)
	return func(ctx context.Context, m onceward.Message) error {
		if strings.HasPrefix(m.Topic, chores.Relay.Topic("")) {
			return router.Publish(ctx, m)
		}
		return l.broker.Publish(ctx, m)
	}
}

// fillPoolOnDemand holds every connection of the pool for as long as the rig asks.
func (l *ledger) fillPoolOnDemand(pool *pgxpool.Pool) {
	board, size := chores.Board(l.Board), int(pool.Stat().MaxConns())
	var held []*pgxpool.Conn
	for range time.Tick(50 * time.Millisecond) {
		for len(held) < size && board.Has(chores.Held, chores.FullPool) {
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			conn, err := pool.Acquire(ctx)
			if cancel(); err != nil {
				break
			}
			held = append(held, conn)
		}
		if !board.Has(chores.Held, chores.FullPool) {
			for _, conn := range held {
				conn.Release()
			}
			held = nil
			board.Erase(chores.Began, chores.FullPool+"."+l.Addr)
		} else if len(held) == size {
			board.Set(chores.Began, chores.FullPool+"."+l.Addr)
		}
	}
}
