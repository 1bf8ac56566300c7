package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/control"
)

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Show how the gateway is",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := control.GetStatus.Call(cmd.Context(), a.gateway(), control.None{})
			if err != nil {
				return err
			}
			return show(a, s, func(t *table) {
				t.row("version:", s.Version)
				t.row("running:", fmt.Sprintf("for %s, as process %d", time.Since(s.Started).Round(time.Second), s.PID))
				t.row("state:", s.State)
				t.row("nfs:", strings.Join(s.NFS, " "))
				if s.Admin != "" {
					t.row("admin:", s.Admin)
				}
				if s.HTTP != "" {
					t.row("http:", s.HTTP)
				}
				t.row("namespace:", s.Namespace)
				t.row("directories:", s.Directories)
				t.row("junctions:", s.Junctions)
				t.row("connections:", s.Connections)
				t.row("clients:", s.Clients)
				t.row("sessions:", s.Sessions)
			})
		},
	}
}
