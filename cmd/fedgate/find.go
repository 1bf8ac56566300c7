package main

import (
	"math"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
)

func (a *app) findCommand() *cobra.Command {
	var request manage.FindRequest
	cmd := &cobra.Command{
		Use:   "find [PATH]",
		Short: "List the junctions that are on a server, unreachable or unused",
		Long: "List the junctions at or below PATH that meet every condition given, one path to a line.\n" +
			"The exit status is 1 if filesets in LDAP could not be searched.",
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().StringVar(&request.Host, "server", "", "those with a location on this `HOST`, under any of its names and addresses")
	cmd.Flags().BoolVar(&request.Unreachable, "unreachable", false, "those with no location that is up")
	unused := cmd.Flags().String("unused-for", "", "those that no client has asked this gateway about for a `DURATION`, such as 90d or 12h")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if cmd.Flags().Changed("server") && request.Host == "" { // an empty variable must not list everything
			return usagef("--server needs a host")
		}
		if cmd.Flags().Changed("unused-for") {
			if request.UnusedSeconds, err = parseSpan("--unused-for", *unused); err != nil {
				return err
			}
		}
		if request.Path, err = optionalPath(args); err != nil {
			return err
		}
		return showEach(a, func(receive func(manage.Found) error) error { return a.find(cmd, request, receive) },
			func(t *table, f manage.Found) { t.row(f.Path) })
	}
	return cmd
}

func (a *app) find(cmd *cobra.Command, request manage.FindRequest, receive func(manage.Found) error) error {
	return control.Find.Call(cmd.Context(), a.gateway(), request, func(e manage.FindEvent) error {
		if e.Found != nil {
			return receive(*e.Found)
		}
		a.complain("warning", e.Warning)
		return nil
	})
}

// parseSpan returns the seconds of a duration, which may be in days.
func parseSpan(flag, text string) (uint32, error) {
	hours, scale := text, 1.0
	if days, ok := strings.CutSuffix(text, "d"); ok {
		hours, scale = days+"h", 24
	}
	d, err := time.ParseDuration(hours)
	if seconds := d.Seconds() * scale; err == nil && seconds >= 1 && seconds <= math.MaxInt32 {
		return uint32(seconds), nil
	}
	return 0, usagef("%s: %q is not a time of a second or more, such as 7d or 12h", flag, text)
}
