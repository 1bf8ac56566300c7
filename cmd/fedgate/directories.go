package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (a *app) directoryCommands() []*cobra.Command {
	return []*cobra.Command{
		a.pathCommand("mkdir PATH", "Make a directory and its parents", control.Mkdir),
		a.pathCommand("rmdir PATH", "Remove an empty directory", control.Rmdir),
		a.lsCommand(), a.mvCommand(), a.lnCommand(), a.rmCommand(),
	}
}

// pathCommand returns a command that makes a change to one path.
func (a *app) pathCommand(use, short string, route control.Route[manage.PathRequest, manage.Result]) *cobra.Command {
	return &cobra.Command{
		Use:   use,
		Short: short,
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := pathname.Parse(args[0])
			if err != nil {
				return err
			}
			return tell(a, cmd, route, manage.PathRequest{Path: path})
		},
	}
}

func (a *app) lsCommand() *cobra.Command {
	var request manage.ListRequest
	cmd := &cobra.Command{
		Use:   "ls [PATH]",
		Short: "List directories, junctions and links",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if request.Path, err = optionalPath(args); err != nil {
				return err
			}
			return showEach(a, func(receive func(manage.Entry) error) error {
				return control.List.Call(cmd.Context(), a.gateway(), request, receive)
			}, printEntry)
		},
	}
	cmd.Flags().BoolVarP(&request.Recursive, "recursive", "R", false, "list everything below PATH")
	return cmd
}

func printEntry(t *table, e manage.Entry) {
	// In the last cell, so that they widen no column.
	var options string
	if !e.Options.IsZero() {
		options = fmt.Sprintf("  (%s)", e.Options)
	}
	if e.Type == manage.DirectoryEntry {
		t.row(e.Path.String() + "/" + options)
		return
	}
	target := fmt.Sprint("FSN ", e.FSN)
	if e.Type == manage.LinkEntry {
		target = "link to " + e.Target
	} else if len(e.Locations) > 0 {
		target = manifest.Contents{Locations: e.Locations}.Describe()
	}
	t.row(e.Path, "->", target+options)
}
