package main

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/referral"
)

func (a *app) drainCommand() *cobra.Command {
	var list bool
	cmd := &cobra.Command{
		Use:   "drain {HOST | --list}",
		Short: "Put a file server behind the usable ones in every referral",
		Long: "Put a file server behind the usable ones in every referral, whether a location has its name or one of\n" +
			"its addresses. Clients that have mounted it stay there.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if list == (len(args) == 1) {
				return usagef("give either a host or --list")
			}
			if !list {
				return tell(a, cmd, control.Drain, manage.DrainRequest{Host: args[0]})
			}
			return ask(a, cmd, control.ListDrains, control.None{}, func(t *table, drains []manage.DrainedHost) {
				t.row("HOST", "ADDRESSES")
				for _, drain := range drains {
					t.row(drain.Host, wordsOrDash(drain.Addresses))
				}
			})
		},
	}
	cmd.Flags().BoolVar(&list, "list", false, "list the drained hosts")
	return cmd
}

func (a *app) undrainCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "undrain HOST",
		Short: "Give a drained file server its place back",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return tell(a, cmd, control.Undrain, manage.DrainRequest{Host: args[0]})
		},
	}
}

func (a *app) serversCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "servers [HOST[:PORT]]",
		Short: "Show the health of the probed file servers, or of one",
		Long: "Show the health of the probed file servers, or of one, and count the junctions and clients of each. CLIENTS\n" +
			"is this gateway's view of the last hour. Before you switch a server off, run `fedgate clients --server HOST`.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var request manage.ServersRequest
			if len(args) == 1 {
				if request.Server, err = fedfs.ParseServer(args[0]); err != nil {
					return err
				}
			}
			return ask(a, cmd, control.ListServers, request, func(t *table, servers []referral.ServerUsage) {
				t.row("SERVER", "HEALTH", "SINCE", "DRAINED", "SITE", "REASON", "JUNCTIONS", "CLIENTS")
				for _, s := range servers {
					since := "-"
					if !s.Since.IsZero() {
						since = s.Since.Format(time.RFC3339)
					}
					t.row(s.Server, s.State, since, yesNo(s.Drained), cmp.Or(s.Site, "-"), cmp.Or(s.Reason, s.NoTLS, "-"), s.Junctions, s.Clients)
				}
			})
		},
	}
}
