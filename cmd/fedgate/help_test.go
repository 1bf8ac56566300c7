package main

import (
	"io"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestExamplesAreAccepted(t *testing.T) {
	for line := range strings.Lines(examples) {
		line, _, _ = strings.Cut(line, ">")
		cmd, args, err := (&app{stdout: io.Discard}).rootCommand().Find(strings.Fields(line)[1:])
		if err == nil {
			err = cmd.ParseFlags(args)
		}
		if err == nil {
			err = cmd.ValidateArgs(cmd.Flags().Args())
		}
		if err != nil || cmd.HasSubCommands() || !strings.Contains(cmd.Example, strings.TrimSpace(line)) {
			t.Errorf("%s: an example of %q, which says: %v", line, cmd.CommandPath(), err)
		}
	}
}

func TestEverydayCommandsHaveExamples(t *testing.T) {
	root := (&app{}).rootCommand()
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		for _, sub := range cmd.Commands() {
			check(sub)
		}
		if !cmd.HasSubCommands() && cmd.Example == "" {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
	}
	for _, cmd := range root.Commands() {
		switch cmd.GroupID {
		case "":
			if cmd.Name() != "manual" {
				t.Errorf("%s is in no group", cmd.Name())
			}
		case root.Groups()[len(root.Groups())-1].ID: // FedFS's own, which few sites use
		default:
			check(cmd)
		}
	}
}
