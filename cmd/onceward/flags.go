package main

import (
	"context"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
)

const longestPage = 1000

// pageFlags has cmd fill in page.
func pageFlags(cmd *cobra.Command, page *onceward.Page) {
	cmd.Flags().IntVar(&page.Limit, "limit", 50, "the most rows to show, up to 1000")
	cmd.Flags().StringVar(&page.After, "after", "", "the `cursor` that the page before ended with")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if page.Limit < 1 || page.Limit > longestPage {
			return check.Invalid("--limit is %d, and must be from 1 to %d", page.Limit, longestPage)
		}
		return nil
	}
}

// idsOrAll has cmd take ids, or else --all with the flags that narrow it.
func idsOrAll(cmd *cobra.Command, all *bool, usage string, narrowing string) {
	cmd.Flags().BoolVar(all, "all", false, usage)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch {
		case *all == (len(args) > 0):
			return check.Invalid("give either ids or --all")
		case !*all && cmd.Flags().Changed(narrowing):
			return check.Invalid("--%s goes with --all", narrowing)
		}
		return nil
	}
}

// name is a flag that refuses to be empty. An unset shell variable would
// otherwise widen a change from one group or topic to all of them.
type name string

func (n *name) String() string { return string(*n) }
func (*name) Type() string     { return "name" }

func (n *name) Set(s string) error {
	if s == "" {
		return errors.New("it must not be empty")
	}
	*n = name(s)
	return nil
}

// span is a flag for a positive duration, which may be in days.
type span time.Duration

func (*span) Type() string { return "duration" }

func (s *span) String() string {
	if *s == 0 {
		return ""
	}
	return time.Duration(*s).String()
}

func (s *span) Set(text string) error {
	const day = 24 * time.Hour
	d, err := time.ParseDuration(text)
	if digits, ok := strings.CutSuffix(text, "d"); ok {
		var days uint64
		if days, err = strconv.ParseUint(digits, 10, 64); days <= uint64(math.MaxInt64/day) {
			d = time.Duration(days) * day
		}
	}
	if err != nil || d <= 0 {
		return errors.New("give a positive duration, such as 15m, 12h or 30d")
	}
	*s = span(d)
	return nil
}

func completeFlag(cmd *cobra.Command, flag string, complete cobra.CompletionFunc) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, complete)) // fails only for a flag that cmd lacks
}

// fromDatabase completes with what list finds. Shells evaluate completions, so
// it offers only plain words.
func (a *app) fromDatabase(list func(context.Context, *database) ([]string, error)) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) (words []string, _ cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), 3*time.Second)
		defer cancel()
		err := a.withTables(ctx, func(db *database) error {
			found, err := list(ctx, db)
			for _, s := range found {
				if strings.HasPrefix(s, typed) && bareWord.MatchString(s) {
					words = append(words, s)
				}
			}
			return err
		})
		if err != nil {
			return nil, cobra.ShellCompDirectiveError
		}
		return words, cobra.ShellCompDirectiveNoFileComp
	}
}
