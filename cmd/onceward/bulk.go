package main

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/saga"
)

// gather reads every page of a list.
func gather[T any](a *app, noun string, list func(onceward.Page) ([]T, string, error)) (all []T, err error) {
	p := a.begin("looking for " + noun + "s")
	defer p.end()
	for page := (onceward.Page{Limit: longestPage}); ; {
		var items []T
		if items, page.After, err = list(page); err != nil {
			return nil, err
		}
		if all = append(all, items...); page.After == "" {
			return all, nil
		}
		p.set("found %s", count(len(all), noun))
	}
}

// change is apply that prints which items were done, even after a failure.
func change[T any](ctx context.Context, a *app, verb, noun string, items []T, bulk bool, do func(T) error) error {
	done, skipped, err := apply(ctx, a, verb, items, bulk, do)
	return cmp.Or(err, a.print(map[string][]T{verb: done, "skipped": skipped}, func(s *sheet) {
		s.say("%s %s.", strings.ToUpper(verb[:1])+verb[1:], count(len(done), noun))
		if len(skipped) > 0 {
			s.say("Skipped %s that had been dealt with meanwhile.", count(len(skipped), noun))
		}
	}))
}

// apply calls do for each item until one fails. In bulk, an item that someone else
// got to first is skipped.
func apply[T any](ctx context.Context, a *app, verb string, items []T, bulk bool, do func(T) error) (done, skipped []T, err error) {
	done, skipped = []T{}, []T{}
	p := a.begin("starting")
	for _, item := range items {
		p.set("%s %d of %d", verb, len(done), len(items))
		if err = ctx.Err(); err == nil {
			err = do(item)
		}
		if bulk && (errors.Is(err, onceward.ErrNotFound) || errors.Is(err, saga.ErrWrongStatus)) {
			skipped, err = append(skipped, item), nil
			continue
		}
		if err != nil {
			break
		}
		done = append(done, item)
	}
	p.end()
	return done, skipped, err
}
