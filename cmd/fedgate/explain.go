package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
)

func (a *app) explainCommand() *cobra.Command {
	var (
		client  string
		request referral.ExplainRequest
	)
	cmd := &cobra.Command{
		Use:   "explain PATH --client IP",
		Short: "Show the order of locations that a client gets, and why",
		Long: "Show the order of locations that a client gets. DECIDED BY names the key that put a location before the\n" +
			"next one, and the last after the one before. Exit 1 if the path's FSN does not resolve.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if request.Client, err = netip.ParseAddr(client); err != nil {
				return usagef("--client %q is not an IP address", client)
			}
			if request.Path, err = pathname.Parse(args[0]); err != nil {
				return err
			}
			e, err := control.Explain.Call(cmd.Context(), a.gateway(), request)
			if err != nil {
				return err
			}
			err = show(a, e, func(t *table) { printExplanation(t, e) })
			if err == nil && e.Error != nil {
				err = fmt.Errorf("the client gets no locations: %w", e.Error)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&client, "client", "", "the client's `IP` address, as the gateway sees it")
	cmd.Flags().BoolVar(&request.TLS, "tls", false, "the client has mounted the gateway with TLS")
	_ = cmd.MarkFlagRequired("client") // fails only for a flag that does not exist
	return cmd
}

func printExplanation(t *table, e referral.Explanation) {
	switch {
	case e.Kind == referral.JunctionReferral:
		t.row("junction:", e.Root)
	case e.Kind == referral.WildcardReferral:
		t.row("junction:", fmt.Sprint(e.Root, " (a wildcard answers this name)"))
	case e.FSN.NSDB.IsZero():
		t.row("directory:", fmt.Sprint(e.Path, " (the gateway serves it, and lists no replicas)"))
	default:
		t.row("directory:", fmt.Sprint(e.Path, " (the gateway serves it, and lists these replicas of ", e.Root, ")"))
	}
	if e.Kind != referral.DirectoryReplicas && !e.Rest.IsRoot() {
		t.row("below it:", e.Rest)
	}
	if e.ClientSite == "" {
		t.row("client:", fmt.Sprint(e.Client, " (in no site)"))
	} else {
		t.row("client:", fmt.Sprint(e.Client, " (site ", e.ClientSite, ")"))
	}
	if !e.Options.IsZero() {
		t.row("options:", e.Options)
	}
	if !e.NotByReferral.IsZero() {
		t.row("not by referral:", fmt.Sprint(e.NotByReferral, " (a referral carries no options; `fedgate client` gets them)"))
	}
	if e.Options.BeforeV4() {
		t.row("", fmt.Sprintf("a referral cannot lead to NFSv%s", e.Options.Version()))
	}
	if len(e.Places) == 0 {
		return
	}
	t.row()
	t.row("#", "LOCATION", "STATE", "WRITABLE", "RANK", "SITE", "COST", "ORDER", "DECIDED BY", "NOTES")
	for i, p := range e.Places {
		t.row(i+1, p.Location, p.State, yesNo(p.Writable), p.Rank, cmp.Or(p.Site, "-"), p.Cost, p.Order, p.DecidedBy, placeNotes(p))
	}
}

func whyDown(s health.Status) string {
	if s.State != health.Down { // then the time is not that of the failure
		return cmp.Or(s.Reason, s.NoTLS)
	}
	return fmt.Sprintf("%s, since %s", s.Reason, s.Since.Format(time.RFC3339))
}

// placeNotes says what the columns do not: why a server is down, and what is really sent.
func placeNotes(p referral.Place) string {
	var notes []string
	if p.State == referral.LocationDown {
		notes = append(notes, whyDown(p.Health))
	}
	if p.OtherFamily {
		notes = append(notes, "no address of the client's family")
	}
	if p.Drained && p.State != referral.LocationDrained {
		notes = append(notes, "also drained")
	}
	if p.Omitted != "" {
		notes = append(notes, "not sent: "+p.Omitted)
	}
	for _, entry := range p.Entries {
		var what string
		switch {
		case entry.Path != p.Location.Path && strings.Contains(entry.Server, ":"):
			what = fmt.Sprintf(" as [%s]:%s", entry.Server, entry.Path)
		case entry.Path != p.Location.Path:
			what = fmt.Sprintf(" as %s:%s", entry.Server, entry.Path)
		case entry.Server != p.Location.Server.Host() || len(p.Entries) > 1:
			what = " as " + entry.Server
		}
		switch {
		case entry.Cut == referral.CutByCount:
			notes = append(notes, "cut"+what+" by the limit of 10 locations")
		case entry.Cut == referral.CutBySize:
			notes = append(notes, "cut"+what+" by the limit of 4,096 bytes")
		case what != "":
			notes = append(notes, "sent"+what)
		}
	}
	return cmp.Or(strings.Join(notes, "; "), "-")
}
