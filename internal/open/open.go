// Package open turns a driver into a store.DB, for the driver packages.
package open

import (
	"fmt"

	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// DB returns the store.DB for driver.
func DB[Tx any](driver storage.Driver[Tx], cfg store.Config) (*store.DB[Tx], error) {
	db, err := storage.New(driver, storage.Config{Schema: cfg.Schema, Limits: cfg.Limits, Hooks: hooks.New(cfg.Logger, cfg.Observer)})
	if err != nil {
		return nil, fmt.Errorf("store: %w", err)
	}
	return (*store.DB[Tx])(db), nil
}
