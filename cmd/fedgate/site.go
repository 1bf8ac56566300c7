package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

func (a *app) referralCommands() []*cobra.Command {
	site := group("site", "Say which networks are near one another",
		a.sitePrefixCommand("add NAME CIDR...", "Make a site, or add networks to it", 2, control.AddSite),
		a.sitePrefixCommand("rm NAME [CIDR...]", "Remove a site with its costs, or only some of its networks", 1, control.RemoveSite),
		a.siteCostCommand(),
		a.siteListCommand(),
	)
	return []*cobra.Command{site, a.drainCommand(), a.undrainCommand(), a.serversCommand(), a.explainCommand()}
}

func (a *app) sitePrefixCommand(use, short string, minArgs int, route control.Route[manage.SiteRequest, manage.Result]) *cobra.Command {
	return &cobra.Command{
		Use:   use,
		Short: short,
		Args:  cobra.MinimumNArgs(minArgs),
		RunE: func(cmd *cobra.Command, args []string) error {
			prefixes, err := parseEach(args[1:], fedfs.ParseNetwork)
			if err != nil {
				return err
			}
			ifExists, _ := cmd.Flags().GetBool(ifExistsFlag) // which only rm has
			return tell(a, cmd, route, manage.SiteRequest{Name: args[0], Prefixes: prefixes, IfExists: ifExists})
		},
	}
}

func (a *app) siteCostCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "cost A B {N | default}",
		Short: "Set the cost between two sites, in both directions",
		Long: fmt.Sprintf("Set the cost between two sites, in both directions. Clients get the cheaper location first.\n"+
			"The cost is 0 within a site, and %d wherever none is set.", rank.DefaultCost),
		Args: cobra.ExactArgs(3),
		RunE: func(cmd *cobra.Command, args []string) error {
			request := manage.SiteCostRequest{A: args[0], B: args[1]}
			if args[2] != "default" {
				cost, err := strconv.ParseUint(args[2], 10, 32)
				if err != nil {
					return usagef("the cost %q is neither a whole number from 0 to %d nor \"default\"", args[2], uint32(math.MaxUint32))
				}
				request.Cost = new(uint32(cost))
			}
			return tell(a, cmd, control.SetSiteCost, request)
		},
	}
}

func (a *app) siteListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "ls",
		Short: "List the sites, with their networks and costs",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return ask(a, cmd, control.ListSites, control.None{}, func(t *table, sites []manage.Site) {
				t.row("SITE", "NETWORKS", "COSTS")
				for _, site := range sites {
					var costs []string
					for _, other := range slices.Sorted(maps.Keys(site.Costs)) {
						costs = append(costs, fmt.Sprintf("%s=%d", other, site.Costs[other]))
					}
					t.row(site.Name, wordsOrDash(site.Prefixes), wordsOrDash(costs))
				}
			})
		},
	}
}
