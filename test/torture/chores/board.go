package chores

import (
	"os"
	"path/filepath"

	"github.com/onceward/onceward/test/torture/books"
)

// Board is a directory in which the rig and the replicas leave marks for each
// other. Files outlive every crash, and need no connection.
type Board string

// Mark is a kind of fact, each of which is about a name.
type Mark string

// The marks.
const (
	Held  Mark = "held"  // an episode, or [FullPool], whose trouble lasts until the rig erases this
	Began Mark = "began" // an episode, once its trouble has taken hold somewhere
	Died  Mark = "died"  // the id of a process that has met poison
	Done  Mark = "done"  // a healthy chore that has finished
)

// FullPool is held to make each replica take every connection of its pool.
const FullPool = "full-pool"

func (b Board) path(mark Mark, name string) string {
	return filepath.Join(string(b), string(mark)+"-"+name)
}

// Set leaves a mark, which may be there already.
func (b Board) Set(mark Mark, name string) {
	books.Must(0, os.WriteFile(b.path(mark, name), nil, 0o600))
}

// Erase removes a mark.
func (b Board) Erase(mark Mark, name string) { books.Must(0, os.RemoveAll(b.path(mark, name))) }

// Has reports whether a mark is there.
func (b Board) Has(mark Mark, name string) bool {
	_, err := os.Stat(b.path(mark, name))
	return err == nil
}

// Count returns how many of a mark's names match a pattern of [filepath.Match].
func (b Board) Count(mark Mark, pattern string) int {
	return len(books.Must(filepath.Glob(b.path(mark, pattern))))
}
