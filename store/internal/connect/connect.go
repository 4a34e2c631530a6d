// Package connect turns a driver into a store.DB, for the driver packages.
package connect

import (
	"fmt"

	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store"
)

// DB returns the store.DB for a driver and its dialect.
func DB[Tx any](d driver.Driver[Tx], kind dialect.Dialect, cfg store.Config) (*store.DB[Tx], error) {
	db, err := storage.New(d, storage.Config{Dialect: kind, Schema: cfg.Schema, Limits: cfg.Limits, Hooks: hooks.New(cfg.Logger, cfg.Observer)})
	if err != nil {
		return nil, fmt.Errorf("store: %w", err)
	}
	return (*store.DB[Tx])(db), nil
}
