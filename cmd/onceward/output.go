package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
)

// print writes value as JSON, or has forPeople write it as text.
func (a *app) print(value any, forPeople func(*sheet)) error {
	var s sheet
	if a.json {
		encoder := json.NewEncoder(&s.text)
		encoder.SetEscapeHTML(false)
		encoder.SetIndent("", "  ")
		if err := encoder.Encode(value); err != nil {
			return err
		}
		_, err := io.WriteString(a.stdout, plainJSON(s.text.String()))
		return err
	}
	forPeople(&s)
	_, err := s.text.WriteTo(a.stdout)
	return err
}

// sheet is output for people. Whatever is written to it is escaped.
type sheet struct{ text bytes.Buffer }

// say writes a line. With no format it writes an empty one.
func (s *sheet) say(format string, args ...any) {
	s.text.WriteString(line(fmt.Sprintf(format, args...)) + "\n")
}

// section writes text of any length under a heading, unless it is empty.
func (s *sheet) section(heading, text string) {
	if text != "" {
		s.text.WriteString("\n" + heading + ":\n    " + block(text) + "\n")
	}
}

// table writes rows in columns.
func (s *sheet) table(rows [][]any) {
	var aligned bytes.Buffer
	w := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, value := range row {
			fmt.Fprint(w, cell(value), "\t")
		}
		fmt.Fprintln(w)
	}
	w.Flush()
	for row := range strings.Lines(aligned.String()) {
		s.text.WriteString(strings.TrimRight(row, " \n") + "\n")
	}
}

// tabulate writes a row for each item under headings, which spaces divide.
func tabulate[T any](s *sheet, headings string, items []T, row func(T) []any) {
	rows := make([][]any, 1, len(items)+1)
	for heading := range strings.FieldsSeq(headings) {
		rows[0] = append(rows[0], heading)
	}
	for _, item := range items {
		rows = append(rows, row(item))
	}
	s.table(rows)
}

// more says how to get the next page, if there is one.
func (s *sheet) more(next string) {
	if next != "" {
		s.say("")
		s.say("For the next page, add: --after %s", word(next))
	}
}

func cell(value any) string {
	switch v := value.(type) {
	case time.Time:
		return v.UTC().Format("2006-01-02 15:04:05.000Z")
	case time.Duration:
		return rounded(v)
	case string:
		if v == "" {
			return "-"
		}
	}
	return line(fmt.Sprint(value))
}

// rounded keeps about three digits of d.
func rounded(d time.Duration) string {
	unit := time.Microsecond
	for unit < time.Second && d >= 1000*unit {
		unit *= 10
	}
	return d.Round(unit).String()
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// count returns "1 saga" or "2 sagas".
func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// convert maps items, and never returns nil, so that JSON has [] for none.
func convert[T, U any](items []T, f func(T) U) []U {
	out := make([]U, len(items))
	for i, item := range items {
		out[i] = f(item)
	}
	return out
}
