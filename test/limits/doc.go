// Package limits tries each default limit at ten times its size, through
// the public API on SQLite, in a process whose memory is capped. On every store,
// it checks that no memory is kept for each key. It has only tests.
package limits
