package torture

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/onceward/onceward/test/torture/books"
)

type rule string

const (
	oneEffect       rule = "an acknowledged request has one effect"
	sameAnswer      rule = "a request always gets the same answer"
	nothingLost     rule = "no message is lost"
	nothingInvented rule = "no message is invented or applied twice"
	inOrder         rule = "each key's order holds"
	sagasEnd        rule = "each saga ends done or undone"
	moneyAddsUp     rule = "money adds up"
	idsDiffer       rule = "no id is repeated"
)

var rules = []rule{oneEffect, sameAnswer, nothingLost, nothingInvented, inOrder, sagasEnd, moneyAddsUp, idsDiffer}

type findings struct {
	violations map[rule][]string
	tally      tally
}

// tally says how much there was to check.
type tally struct{ ids, entries, applied, deliveries, done, undone int }

func (n tally) String() string {
	return fmt.Sprintf("%d ids; %d entries, delivered %d times and applied %d; %d sagas done and %d undone",
		n.ids, n.entries, n.deliveries, n.applied, n.done, n.undone)
}

func (f *findings) require(holds bool, r rule, format string, args ...any) {
	if !holds {
		f.violations[r] = append(f.violations[r], fmt.Sprintf(format, args...))
	}
}

// broken describes each rule that was broken, in a line.
func (f *findings) broken() (lines []string) {
	for _, r := range slices.Concat(rules, isolationRules) {
		if all := f.violations[r]; len(all) > 0 {
			lines = append(lines, fmt.Sprintf("%s: broken %d times, as in %s\n", r, len(all), strings.Join(all[:min(len(all), 3)], "; ")))
		}
	}
	return lines
}

func check(calls []*call, e evidence) *findings {
	f := &findings{violations: map[rule][]string{}, tally: tally{ids: len(e.steps), entries: len(e.posted), applied: len(e.statements), deliveries: len(e.witnessed)}}
	f.checkRequests(calls, e)
	f.checkMessages(e)
	return f
}

// endings lists, by route and status, the steps that a request may have made,
// in alphabetical order.
var endings = map[string]map[int][]string{
	books.Transfers:    {http.StatusCreated: {"transfer"}, http.StatusUnprocessableEntity: {""}},
	books.Payouts:      {http.StatusCreated: {"hold pay settle"}, http.StatusPaymentRequired: {"hold pay refund release", "hold release", ""}},
	books.Reservations: {http.StatusCreated: {"capture hold", "hold release"}},
}

func (f *findings) checkRequests(calls []*call, e evidence) {
	steps, seen := map[string][]step{}, map[int64]bool{}
	for _, s := range e.steps {
		f.require(!seen[s.ID], idsDiffer, "%d", s.ID)
		steps[s.Request], seen[s.ID] = append(steps[s.Request], s), true
	}

	owed := map[int]int64{} // what the clients believe that each account gained
	for _, c := range calls {
		f.require(len(c.answers) == 1, sameAnswer, "%s got %#v", c.Key, c.answers)
		if len(c.answers) == 0 {
			continue
		}
		a := c.answers[0]
		var names []string
		var firsts []int64
		for _, s := range steps[c.Key] {
			if names = append(names, string(s.Step)); s.Step == books.Transfer || s.Step == books.Hold {
				firsts = append(firsts, s.ID)
			}
		}
		slices.Sort(names)
		made := strings.Join(names, " ")
		ending := slices.Index(endings[c.route][a.status], made)

		var promised books.Answer
		_ = json.Unmarshal([]byte(a.body), &promised) // a refusal has no body
		f.require(len(firsts) <= 1 && (a.status != http.StatusCreated || slices.Equal(firsts, []int64{promised.ID})) && (ending >= 0 || c.route != books.Transfers),
			oneEffect, "%s got %d %q and made %v", c.Key, a.status, a.body, steps[c.Key])

		done := a.status == http.StatusCreated && !slices.Contains(names, string(books.Release))
		if c.route != books.Transfers {
			f.require(ending >= 0, sagasEnd, "%s%s got %d and made %q", c.Key, c.route, a.status, made)
			if done {
				f.tally.done++
			} else {
				f.tally.undone++
			}
		}
		if to := c.To; done {
			if c.route == books.Payouts {
				to = c.From + books.Bank
			}
			owed[c.From], owed[to] = owed[c.From]-c.Cents, owed[to]+c.Cents
		}
	}

	f.require(len(e.accounts) == 3*books.Customers, moneyAddsUp, "there are %d accounts", len(e.accounts))
	for _, a := range e.accounts {
		want := owed[a.ID]
		if a.ID <= books.Customers {
			want += books.OpeningBalance
		}
		f.require(a.Balance == want, moneyAddsUp, "account %d has %d, not %d", a.ID, a.Balance, want)
	}
}

func (f *findings) checkMessages(e evidence) {
	posted, applied, delivered := count(e.posted), count(e.statements), map[books.Entry]bool{}
	latest := map[int]int64{}
	for _, entry := range e.witnessed {
		f.require(posted[entry] > 0, nothingInvented, "%+v was delivered", entry)
		if posted[entry] > 0 && !delivered[entry] {
			f.require(entry.Version > latest[entry.Account], inOrder, "%+v came after version %d", entry, latest[entry.Account])
			delivered[entry], latest[entry.Account] = true, max(latest[entry.Account], entry.Version)
		}
	}
	for entry := range posted {
		f.require(delivered[entry] && applied[entry] > 0, nothingLost, "%+v: delivered %t, applied %d times", entry, delivered[entry], applied[entry])
	}
	for entry, times := range applied {
		f.require(times <= posted[entry], nothingInvented, "%+v was applied %d times", entry, times)
	}
}

func count(entries []books.Entry) map[books.Entry]int {
	counts := make(map[books.Entry]int, len(entries))
	for _, e := range entries {
		counts[e]++
	}
	return counts
}
