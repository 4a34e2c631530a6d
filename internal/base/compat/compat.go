// Package compat holds markers that keep an exported struct free to gain fields.
// Each goes first in the struct, as a field named _, where it takes no space.
package compat

// Keyed makes literals in other packages name their fields.
type Keyed struct{}

// Settings is [Keyed] for a config. It also rules out ==, which a later hook or
// list would break.
type Settings [0]func()
