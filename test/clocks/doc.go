// Package clocks tries every lease on nodes whose clock is years away from
// the store's, through the public API. It has only tests.
package clocks
