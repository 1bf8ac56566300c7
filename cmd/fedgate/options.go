package main

import (
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (a *app) optionsCommand() *cobra.Command {
	set := &cobra.Command{
		Use:   "set PATH LIST",
		Short: "Replace the mount options of a directory or a junction",
		Long: "Replace the mount options of a directory or a junction. LIST has options of nfs(5) and mount(8), with commas.\n" +
			"What is below a directory inherits them, and of two that conflict the nearer wins.\n" +
			"They reach clients that use `fedgate client`. A referral carries none.",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var request manage.OwnOptions
			if request.Path, err = pathname.Parse(args[0]); err != nil {
				return err
			}
			if request.Options, err = mountopt.Parse(args[1]); err != nil {
				return err
			}
			return tell(a, cmd, control.SetOptions, request)
		},
	}
	show := &cobra.Command{
		Use:   "show PATH",
		Short: "Print the mount options that apply at a path, the inherited ones too",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := pathname.Parse(args[0])
			if err != nil {
				return err
			}
			return ask(a, cmd, control.ShowOptions, manage.PathRequest{Path: path}, func(t *table, o manage.AppliedOptions) { t.row(o.Options) })
		},
	}
	return group("options", "Set, show and remove mount options", set, show,
		a.pathCommand("rm PATH", "Remove an entry's own mount options; those that it inherits still apply", control.RemoveOptions))
}
