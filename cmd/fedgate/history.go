package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
)

func (a *app) logCommand() *cobra.Command {
	var request manage.LogRequest
	cmd := &cobra.Command{
		Use:   "log [PATH]",
		Short: "Show who changed what and when, the latest first",
		Long: "Show who changed what and when, with the values before and after, the latest change first.\n" +
			"With PATH, show only what is or was at or below it. Changes made in LDAP are not in the history.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if request.Path, err = optionalPath(args); err != nil {
				return err
			}
			return showEach(a, func(receive func(manage.LogEntry) error) error {
				return control.Log.Call(cmd.Context(), a.gateway(), request, receive)
			}, printLogEntry)
		},
	}
	cmd.Flags().IntVarP(&request.Limit, "limit", "n", 0, "show at most this `many` changes")
	cmd.Flags().Uint64Var(&request.Number, "change", 0, "show the change with this `NUMBER`, with all that it touched")
	return cmd
}

func printLogEntry(t *table, e manage.LogEntry) {
	who := e.Name()
	if who != e.Who {
		who += " as " + e.Who
	}
	t.row(fmt.Sprintf("change %d  %s  %s on %s: %s", e.Number, e.Time.Local().Format(time.RFC3339), who, e.Gateway, e.What))
	for _, file := range e.Kept {
		t.row("", "what it replaced is in "+file)
	}
	if printChanges(t, "  ", e.Changes, 0); e.Omitted > 0 {
		t.row(fmt.Sprintf("  and %d more, which `fedgate log --change %d` lists", e.Omitted, e.Number))
	}
}

func (a *app) undoCommand() *cobra.Command {
	var run changeRun
	cmd := &cobra.Command{
		Use:   "undo [NUMBER]",
		Short: "Take a change back",
		Long: "Take a change back, whole: the one that `fedgate log` shows with NUMBER, or else your latest. That is itself a\n" +
			"change, so a second undo without a number brings the first one's back. If later changes are in the way, it\n" +
			"names them and does nothing. Changes made in LDAP are outside it.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var request manage.UndoRequest
			if len(args) == 1 {
				if request.Number, err = strconv.ParseUint(args[0], 10, 64); err != nil || request.Number == 0 {
					return usagef("%q is not the number of a change; `fedgate log` shows those", args[0])
				}
			}
			// The gateway would go on, and whoever then ran the command again would take that back.
			if ctx := cmd.Context(); !run.dryRun {
				defer context.AfterFunc(ctx, func() {
					a.complain("note", "an undo is not left half done, so this waits for its end; after a second Ctrl-C, see in `fedgate log` what became of it")
				})()
				cmd.SetContext(context.WithoutCancel(ctx))
			}
			return runChanges(a, cmd, &run, control.PlanUndo, control.Undo, request)
		},
	}
	run.addFlags(cmd.Flags())
	return cmd
}
