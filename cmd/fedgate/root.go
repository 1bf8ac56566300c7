package main

import (
	"cmp"
	_ "embed"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/gateway"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/version"
)

const stateVariable = "FEDGATE_STATE"

// examples has a command line to a line. Each goes into the help of its command.
//
//go:embed examples.txt
var examples string

// app holds what all commands share.
type app struct {
	stdout, stderr io.Writer

	state string // --state
	json  bool   // --json
	connection

	document document

	// running is set once the command line has been accepted. An error before then
	// is one of usage.
	running bool
}

// usageError is wrong usage that only the command itself can detect.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func (a *app) rootCommand() *cobra.Command {
	root := group("fedgate", "One NFSv4 namespace for many file servers")
	root.Long = "fedgate exports directories and junctions over NFSv4. A client that walks into a junction\n" +
		"is referred to the file server that holds the data, and mounts it by itself."
	root.Version = version.String()
	root.SetVersionTemplate("fedgate {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.PersistentFlags().StringVar(&a.state, "state", "",
		"the gateway's state `directory` (default: $"+stateVariable+", else /var/lib/fedgate for root and $XDG_STATE_HOME/fedgate for others)")
	a.addFlags(root.PersistentFlags())
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print one JSON document: the result, or the failure")
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		// Cobra would check these only after this hook.
		err := cmp.Or(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		a.running = err == nil
		return err
	}
	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	section("Junctions and directories:", append(a.directoryCommands(), a.junctionCommand(), a.locationCommand(), a.optionsCommand(), a.findCommand(), a.logCommand(), a.undoCommand())...)
	section("The whole namespace:", a.importCommand(), a.exportCommand(), a.applyCommand(), a.backupCommand(), a.restoreCommand(), a.resetCommand())
	section("File servers and the order of locations:", append(a.referralCommands(), a.clientsCommand())...)
	section("Who may do what:", a.grantCommand(), a.tokenCommand())
	section("Running and checking a gateway:", a.serveCommand(), a.configCommand(), a.statusCommand(), a.groupCommand(), a.doctorCommand(), a.resolveCommand(), a.benchCommand())
	section("On an NFS client:", a.clientCommand())
	section("LDAP, DNS and the admin RPC:", slices.Concat(a.filesetCommands(), a.domainCommands(), []*cobra.Command{a.nsdbCommand(), a.adminCommand()})...)
	root.AddCommand(a.manualCommand())
	a.addRepeatFlags(root)
	a.addCompletions(root)
	for line := range strings.Lines(examples) {
		cmd, _, _ := root.Find(strings.Fields(line)[1:])
		cmd.Example = strings.Trim(cmd.Example+"\n  "+line, "\n")
	}
	return root
}

// group returns a command that only holds others. Running it is wrong usage.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:                        use,
		Short:                      short,
		Args:                       cobra.ArbitraryArgs,
		SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				cmd.PrintErr(cmd.UsageString())
				return usagef("%s needs a command", cmd.CommandPath())
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return usagef("unknown command %q; did you mean %s?", args[0], strings.Join(similar, " or "))
			}
			return usagef("unknown command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

// stateDir returns the state directory that the flag or the environment names, or
// else fallback.
func (a *app) stateDir(fallback string) string {
	return cmp.Or(a.state, os.Getenv(stateVariable), fallback)
}

func (a *app) statePath() string { return a.stateDir(gateway.DefaultConfig().State) }

// optionalPath reads the one argument of a command that works on the root without any.
func optionalPath(args []string) (pathname.Path, error) {
	if len(args) == 0 {
		return pathname.Path{}, nil
	}
	return pathname.Parse(args[0])
}

// parseEach parses a list of arguments, and stops at the first bad one.
func parseEach[T any](texts []string, parse func(string) (T, error)) (values []T, err error) {
	values = make([]T, len(texts))
	for i, text := range texts {
		if values[i], err = parse(text); err != nil {
			return nil, err
		}
	}
	return values, nil
}
