package testdb

import (
	"errors"
	"sync"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

// spares holds what tests have finished with, until another test takes it or the
// last one ends.
type spares[T interface{ drop() error }] struct {
	mu     sync.Mutex
	byKind map[string][]T
}

func (s *spares[T]) take(kind string) (spare T, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := s.byKind[kind]
	if len(list) == 0 {
		return spare, false
	}
	s.byKind[kind] = list[:len(list)-1]
	return list[len(list)-1], true
}

// put drops spare at once if nothing would drop it later.
func (s *spares[T]) put(kind string, spare T) error {
	s.mu.Lock()
	if s.byKind == nil && testenv.AtExit(s.dropAll) {
		s.byKind = map[string][]T{}
	}
	kept := s.byKind != nil
	if kept {
		s.byKind[kind] = append(s.byKind[kind], spare)
	}
	s.mu.Unlock()
	if kept {
		return nil
	}
	return spare.drop()
}

func (s *spares[T]) dropAll() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, list := range s.byKind {
		for _, spare := range list {
			err = errors.Join(err, spare.drop())
		}
	}
	return err
}
