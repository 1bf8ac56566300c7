package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/rpc/gss"
)

func (a *app) domainCommands() []*cobra.Command {
	return []*cobra.Command{
		group("domain", "Serve the root of a domain's namespace, which clients find through DNS",
			a.domainChange("add NAME", "Make /.domainroot/NAME", control.AddDomain),
			a.domainChange("set NAME", "Replace the list of a domain root's replicas", control.SetDomain),
			a.domainChange("rm NAME", "Remove an empty domain root", control.RemoveDomain),
			a.domainListCommand(), a.domainRecordsCommand(), a.domainCheckCommand(),
		),
		a.automountCommand(),
	}
}

func (a *app) domainChange(use, short string, route control.Route[manage.DomainRequest, manage.Result]) *cobra.Command {
	var replicas []string
	cmd := &cobra.Command{
		Use:   use,
		Short: short,
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var request manage.DomainRequest
			if request.Name, err = domainroot.ParseName(args[0]); err != nil {
				return err
			}
			if request.Replicas, err = parseEach(replicas, fedfs.ParseServer); err != nil {
				return err
			}
			return tell(a, cmd, route, request)
		},
	}
	if route != control.RemoveDomain {
		cmd.Flags().StringSliceVar(&replicas, "replica", nil, "`HOST[:PORT]` of a gateway that serves this root, this one too; may be repeated")
	}
	return cmd
}

func (a *app) domainListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "ls",
		Short: "List the domain roots and their replicas",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return ask(a, cmd, control.ListDomains, control.None{}, func(t *table, domains []manage.Domain) {
				for _, d := range domains {
					if d.Error != nil {
						t.row(d.Name, d.Path, "replicas unknown: "+d.Error.Message)
					} else {
						t.row(d.Name, d.Path, words(d.Replicas))
					}
				}
			})
		},
	}
}

func (a *app) domainRecordsCommand() *cobra.Command {
	type zoneRecord struct {
		domainroot.Record
		Line string `json:"line"`
	}
	var template domainroot.Record
	cmd := &cobra.Command{
		Use:   "records NAME [HOST[:PORT]...]",
		Short: "Print the SRV records for a zone file",
		Long:  "Print the SRV records for a zone file: for the hosts given, or else the domain's replicas, or else this machine.",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := domainroot.ParseName(args[0])
			if err != nil {
				return err
			}
			servers, err := parseEach(args[1:], fedfs.ParseServer)
			if len(args) == 1 {
				servers, err = a.domainServers(cmd.Context(), name)
			}
			if err != nil {
				return err
			}
			records := make([]zoneRecord, len(servers))
			for i, server := range servers {
				template.Server = server
				records[i].Record = template
				if records[i].Line, err = template.ZoneLine(name); err != nil {
					return err
				}
			}
			return show(a, records, func(t *table) {
				for _, record := range records {
					t.row(record.Line)
				}
			})
		},
	}
	cmd.Flags().Uint16Var(&template.Priority, "priority", 0, "priority of the records; clients try the lowest first")
	cmd.Flags().Uint16Var(&template.Weight, "weight", 10, "weight of each record among those of its priority")
	return cmd
}

// domainServers returns a domain's replicas, or else the gateway on this machine.
func (a *app) domainServers(ctx context.Context, name domainroot.Name) ([]fedfs.Server, error) {
	domains, err := control.ListDomains.Call(ctx, a.gateway(), control.None{})
	i := slices.IndexFunc(domains, func(d manage.Domain) bool { return d.Name == name })
	switch {
	case err != nil:
		return nil, err
	case i < 0:
		return nil, failure.Newf(failure.NotFound, "the gateway has no domain %s; `fedgate domain add` makes it", name)
	case domains[i].Error != nil:
		return nil, domains[i].Error
	case len(domains[i].Replicas) > 0:
		return domains[i].Replicas, nil
	case len(a.gatewayURLs()) > 0:
		return nil, usagef("with --gateway, give the hosts after the domain's name")
	}
	status, err := control.GetStatus.Call(ctx, a.gateway(), control.None{})
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	if !strings.Contains(host, ".") {
		host += "." + name.String()
		a.complain("warning", "this machine's name is not fully qualified, so "+host+" is a guess; give the hosts after the domain's name")
	}
	_, port, _ := fedfs.SplitHostPort(status.NFS[0])
	server, err := fedfs.NewServer(host, port)
	return []fedfs.Server{server}, err
}

func (a *app) domainCheckCommand() *cobra.Command {
	var cfg domainroot.CheckConfig
	cmd := &cobra.Command{
		Use:   "check NAME",
		Short: "Ask each server that DNS names whether it exports the root, and whether all agree",
		Args:  cobra.ExactArgs(1),
	}
	dns := addDNSFlag(cmd)
	cmd.Flags().IntVar(&cfg.MaxEntries, "max-entries", 10_000, "most entries to compare")
	cmd.Flags().DurationVar(&cfg.Timeout, "timeout", 2*time.Minute, "time limit for each server")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, err := domainroot.ParseName(args[0])
		if err != nil {
			return err
		}
		cfg.DNS, cfg.Login = dns.resolver(), new(gss.CallerCredentials(cmd.Context()))
		findings, err := domainroot.Check(cmd.Context(), name, cfg)
		if err != nil {
			return err
		}
		type checked struct {
			*domainroot.Finding
			Code failure.Code `json:"error_code,omitempty"`
		}
		result := make([]checked, len(findings))
		for i, f := range findings {
			result[i] = checked{f, faultIf(f.Fault != "")}
		}
		err = show(a, result, func(t *table) {
			t.row("SERVER", "ADDRESS", "PRIORITY", "WEIGHT", "RESULT")
			for _, f := range findings {
				printDomainFinding(t, f)
			}
		})
		if err == nil && slices.ContainsFunc(findings, func(f *domainroot.Finding) bool { return f.Fault != "" }) {
			err = fmt.Errorf("not every server of %s is in order; mend it, or remove its SRV record", name)
		}
		return err
	}
	return cmd
}

func printDomainFinding(t *table, f *domainroot.Finding) {
	address, result := "-", fmt.Sprintf("ok, %d entries", f.Entries)
	if f.Address.IsValid() {
		address = f.Address.String()
	}
	switch {
	case f.Fault != "":
		result = f.Fault
	case f.Partial:
		result = fmt.Sprintf("ok in its first %d entries; --max-entries compares more", f.Entries)
	}
	t.row(f.Server.Host(), address, f.Priority, f.Weight, result)
}
