package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/onceward/onceward/internal/testkit/baseline"
)

func TestCommandsAndFlagsKeepToTheirBaseline(t *testing.T) {
	t.Parallel()
	var lines []string
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		lines = append(lines, cmd.CommandPath())
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s --%s %s %s", cmd.CommandPath(), f.Name, f.Value.Type(), f.Shorthand)))
		})
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(new(app).root())
	baseline.Check(t, "../../api/command.txt", lines)
}
