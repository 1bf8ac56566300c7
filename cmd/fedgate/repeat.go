package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	ifMissingFlag = "if-missing"
	ifExistsFlag  = "if-exists"
)

// addRepeatFlags makes changes safe to repeat. The change is tried as ever, and one kind of refusal
// becomes a success, so there is no moment between a look and a change.
func (a *app) addRepeatFlags(root *cobra.Command) {
	for _, name := range []string{
		"rm", "rmdir", "mv", "junction rm", "location rm", "options rm", "site rm", "undrain", "nsdb rm", "domain rm",
		"fsn delete", "fsl delete", "grant rm", "token rm", "group forget", "client rm", "admin delete-junction", "admin delete-replication",
	} {
		a.tolerate(subcommand(root, name), ifExistsFlag, "succeed, and change nothing, if it does not exist", func(_ context.Context, _ []string, err error) bool {
			return a.codeOf(err) == failure.NotFound
		})
	}
	// These say whether what exists is of the kind that was asked for.
	always := func(context.Context, []string) bool { return true }
	for name, fits := range map[string]func(context.Context, []string) bool{
		"junction add": a.junctionIsThere, "ln": a.linkIsThere, "location add": always, "domain add": always,
		"token create": a.tokenIsThere, "admin create-junction": always,
	} {
		a.tolerate(subcommand(root, name), ifMissingFlag, "succeed, and change nothing, if it exists", func(ctx context.Context, args []string, err error) bool {
			return a.codeOf(err) == failure.Exists && fits(ctx, args)
		})
	}
	subcommand(root, "ln").MarkFlagsMutuallyExclusive(ifMissingFlag, "force")
}

func subcommand(root *cobra.Command, name string) *cobra.Command {
	cmd, rest, err := root.Find(strings.Fields(name))
	if err != nil || len(rest) > 0 {
		panic("there is no command " + name)
	}
	return cmd
}

func (a *app) tolerate(cmd *cobra.Command, flag, help string, harmless func(context.Context, []string, error) bool) {
	given, run := cmd.Flags().Bool(flag, false, help), cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		if err == nil || !*given || a.document.result != nil || !harmless(cmd.Context(), args, err) {
			return err
		}
		a.changed(false)
		return nil
	}
}

// entryAt returns the junction or the link at a path, or else nothing.
func (a *app) entryAt(ctx context.Context, text string) (entry manage.Entry) {
	path, _ := pathname.Parse(text) // the command has read it
	_ = control.List.Call(ctx, a.gateway(), manage.ListRequest{Path: path}, func(e manage.Entry) error {
		if e.Path == path {
			entry = e
		}
		return errEnough
	})
	return entry
}

// errEnough ends a listing early.
var errEnough = errors.New("no more is needed")

func (a *app) junctionIsThere(ctx context.Context, args []string) bool {
	e := a.entryAt(ctx, args[0])
	asked, _ := parseEach(args[1:], fedfs.ParseLocation)
	if len(e.Locations) > 0 && slices.ContainsFunc(asked, func(l fedfs.Location) bool { return !slices.Contains(e.Locations, l) }) {
		a.complain("warning", fmt.Sprintf("%q stays as it is, with other locations: %s", e.Path, words(e.Locations)))
	}
	return e.Type == manage.JunctionEntry
}

func (a *app) linkIsThere(ctx context.Context, args []string) bool {
	e := a.entryAt(ctx, args[1])
	if e.Type == manage.LinkEntry && e.Target != args[0] {
		a.complain("warning", fmt.Sprintf("%q stays as it is, a link to %q; --force replaces it", e.Path, e.Target))
	}
	return e.Type == manage.LinkEntry
}

// tokenIsThere warns, since a shell that was to save the secret has emptied its file by now.
func (a *app) tokenIsThere(_ context.Context, args []string) bool {
	a.complain("warning", fmt.Sprintf("the token %q stays as it is, so no secret is printed", args[0]))
	return true
}
