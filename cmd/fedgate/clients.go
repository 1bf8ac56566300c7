package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/referral/census"
)

func (a *app) clientsCommand() *cobra.Command {
	var request manage.ClientsRequest
	cmd := &cobra.Command{
		Use:   "clients",
		Short: "List the clients that still use a file server",
		Long: "List the followers that have a file server mounted, and the other clients that were referred to it.\n" +
			"It prints nothing if there are none. The exit status is 1 if a gateway's view is missing or too young.",
		Args: cobra.NoArgs,
	}
	cmd.Flags().StringVar(&request.Host, "server", "", "only the clients of this `HOST`, under any of its names and addresses")
	since := cmd.Flags().String("since", "", "leave out clients that were last heard of longer ago than a `DURATION`, such as 7d or 20m (default 1h)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if cmd.Flags().Changed("server") && request.Host == "" {
			return usagef("--server needs a host")
		}
		if cmd.Flags().Changed("since") {
			if request.SinceSeconds, err = parseSpan("--since", *since); err != nil {
				return err
			}
		}
		answer, err := control.Clients.Call(cmd.Context(), a.gateway(), request)
		if answer.Warning != "" {
			a.complain("warning", answer.Warning)
		}
		if err == nil {
			err = show(a, answer, func(t *table) { printClients(t, answer.Clients) })
		}
		if err == nil && len(answer.Doubts) > 0 {
			err = failure.Newf(failure.Unavailable, "there may be more clients:\n%s", strings.Join(answer.Doubts, "\n"))
		}
		return err
	}
	return cmd
}

func printClients(t *table, clients []census.Client) {
	for i, c := range clients {
		if i == 0 {
			t.row("SERVER", "CLIENT", "NAME", "STATE", "SEEN", "MOUNTS")
		}
		mounts := "-"
		if c.Mounts > 0 {
			mounts = c.Path.String()
		}
		if c.Detached > 0 {
			mounts += " (detached, held by " + cmp.Or(c.Holders, "the kernel") + ")"
		} else if c.Holders != "" {
			mounts += " (held by " + c.Holders + ")"
		}
		if c.Mounts > 1 {
			mounts += fmt.Sprintf(" and %d more", c.Mounts-1)
		}
		t.row(c.Server, c.Address, cmp.Or(c.Hostname, "-"), c.State, time.Since(c.Seen).Truncate(time.Second).String()+" ago", mounts)
	}
}
