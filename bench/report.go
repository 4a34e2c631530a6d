package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

func printTable(w io.Writer, r results) error {
	var b strings.Builder
	fmt.Fprintf(&b, "\n%s (%s)\n", r.name, strings.TrimSpace(r.statistic+" "+strings.Replace(r.unit, "per_s", "per second", 1)))
	for _, sub := range r.subjects {
		values := r.figures(sub.name, "")
		fmt.Fprintf(&b, "  %-12s %9s  %-20s", sub.name, number(median(values)), "("+number(values[0])+" to "+number(values[len(values)-1])+")")
		notes := r.notes(sub.name)
		for _, name := range slices.Sorted(maps.Keys(notes)) {
			fmt.Fprintf(&b, "  %s=%s", name, number(notes[name]))
		}
		b.WriteByte('\n')
	}
	for _, t := range r.targets {
		ratio, best := r.ratio(t)
		if best == "" {
			continue
		}
		fmt.Fprintf(&b, "  %s is %.2f × %s", t.subject, ratio, best)
		if ratio < t.times {
			fmt.Fprintf(&b, "; the target is %g: SHORT", t.times)
		} else if t.times > 0 {
			fmt.Fprintf(&b, "; the target is %g: met", t.times)
		}
		b.WriteByte('\n')
	}
	for _, sub := range r.subjects {
		for _, c := range r.ceilings {
			got, verdict := r.notes(sub.name)[c.note], "met"
			if got == 0 {
				continue // this system does not measure it
			}
			if got >= c.under {
				verdict = "SHORT"
			}
			fmt.Fprintf(&b, "  %s has %s=%s; the target is under %s: %s\n", sub.name, c.note, number(got), number(c.under), verdict)
		}
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// notes returns the median of each of a subject's notes.
func (r results) notes(subject string) map[string]float64 {
	notes := map[string]float64{}
	for name := range r.samples[subject][0].notes {
		notes[name] = median(r.figures(subject, name))
	}
	return notes
}

func printJSON(w io.Writer, r results) error {
	type line struct {
		Scenario string             `json:"scenario"`
		Subject  string             `json:"subject"`
		Median   float64            `json:"median"`
		Unit     string             `json:"unit"`
		Min      float64            `json:"min"`
		Max      float64            `json:"max"`
		Notes    map[string]float64 `json:"notes,omitempty"`
	}
	for _, sub := range r.subjects {
		v := r.figures(sub.name, "")
		if err := json.NewEncoder(w).Encode(line{r.name, sub.name, median(v), r.unit, v[0], v[len(v)-1], r.notes(sub.name)}); err != nil {
			return err
		}
	}
	return nil
}

// number writes v to three significant digits.
func number(v float64) string {
	if v < 100 {
		return strconv.FormatFloat(v, 'g', 3, 64)
	}
	step := math.Pow(10, math.Floor(math.Log10(v))-2)
	s := strconv.FormatFloat(math.Round(v/step)*step, 'f', 0, 64)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}
