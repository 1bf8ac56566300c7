package main

import (
	"fmt"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

const locationHelp = "A LOCATION is host:/path, [ipv6]:/path or nfs://host[:port]//path."

func (a *app) junctionCommand() *cobra.Command {
	return group("junction", "Add, show and remove junctions",
		a.junctionAddCommand(),
		a.junctionShowCommand(),
		a.pathCommand("rm PATH", "Remove a junction; nothing is deleted from LDAP or from a file server", control.RemoveJunction),
	)
}

func (a *app) junctionAddCommand() *cobra.Command {
	var (
		request   control.AddJunctionRequest
		fsn, nsdb string
	)
	cmd := &cobra.Command{
		Use:   "add PATH {LOCATION... | --fsn UUID --nsdb HOST[:PORT]}",
		Short: "Add a junction, and its parent directories",
		Long: "Add a junction, and its parent directories. The locations are writable, and clients try them in the\n" +
			"order given. " + locationHelp,
		Example: "  fedgate junction add /proj/a fs1.example.com:/export/a fs2.example.com:/export/a",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if (fsn == "") == (len(args) == 1) {
				return usagef("give either locations, or --fsn and --nsdb")
			}
			if request.Path, err = pathname.Parse(args[0]); err != nil {
				return err
			}
			if fsn != "" {
				request.FSN, err = parseFSN(fsn, nsdb)
			} else {
				request.Locations, err = parseEach(args[1:], fedfs.ParseLocation)
			}
			if err != nil {
				return err
			}
			return a.warn(control.AddJunction.Call(cmd.Context(), a.gateway(), request))
		},
	}
	cmd.Flags().BoolVar(&request.Spread, "spread", false, "share the clients among the locations")
	cmd.Flags().StringVar(&fsn, "fsn", "", "`UUID` of a fileset that is in an NSDB")
	cmd.Flags().StringVar(&nsdb, "nsdb", "", "that NSDB, as `HOST[:PORT]` or \"builtin\"")
	cmd.MarkFlagsRequiredTogether("fsn", "nsdb")
	cmd.MarkFlagsMutuallyExclusive("fsn", "spread")
	return cmd
}

func parseFSN(id, nsdb string) (fsn fedfs.FSN, err error) {
	if fsn.UUID, err = uuid.Parse(id); err != nil {
		return fsn, fmt.Errorf("%q is not a UUID", id)
	}
	fsn.NSDB, err = fedfs.ParseNSDBName(nsdb)
	return fsn, err
}

func (a *app) junctionShowCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "show PATH",
		Short: "Show a junction and its locations; exit 1 if it does not resolve",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := pathname.Parse(args[0])
			if err != nil {
				return err
			}
			j, err := control.ShowJunction.Call(cmd.Context(), a.gateway(), control.PathRequest{Path: path})
			if err != nil {
				return err
			}
			err = show(a, j, func(t *table) {
				t.row("junction:", j.Path)
				t.row("fsn:", j.FSN.UUID)
				t.row("nsdb:", j.FSN.NSDB)
				if j.Fileset != nil {
					printFileset(t, j.Fileset)
				}
			})
			if err == nil && j.Error != nil {
				err = fmt.Errorf("the junction does not resolve: %w", j.Error)
			}
			return err
		},
	}
}
