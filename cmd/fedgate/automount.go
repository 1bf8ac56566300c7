package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/fedfs"
)

func (a *app) automountCommand() *cobra.Command {
	var (
		only    []string
		options string
	)
	cmd := &cobra.Command{
		Use:   "automount NAME",
		Short: "Print the autofs entry for /nfs4/NAME; a program map for clients",
		Args:  cobra.ExactArgs(1),
	}
	dns := addDNSFlag(cmd)
	cmd.Flags().StringSliceVar(&only, "domain", nil, "answer only for this domain `NAME`; may be repeated")
	cmd.Flags().StringVarP(&options, "options", "o", "", "further mount `options`; suid and dev undo the defaults")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		allowed, badDomain := parseEach(only, domainroot.ParseName)
		extra, badOption := domainroot.ParseOptions(options)
		if cmd.Flags().Changed("domain") && len(only) == 0 {
			badDomain = errors.New("--domain names no domain") // which must not mean all
		}
		if err := cmp.Or(badDomain, badOption); err != nil {
			return usageError{err}
		}
		name, err := domainroot.ParseName(args[0])
		if err != nil {
			return err
		}
		if len(allowed) > 0 && !slices.Contains(allowed, name) {
			return fmt.Errorf("%s is not one of the domains given with --domain", name)
		}
		records, err := domainroot.Lookup(cmd.Context(), dns.resolver(), name)
		if err != nil {
			return err
		}
		server, err := domainroot.Choose(cmd.Context(), dns.resolver(), name, records)
		if err != nil {
			return fmt.Errorf("no server of %s can be used:\n%w", name, err)
		}
		result := struct {
			Server fedfs.Server `json:"server"`
			Entry  string       `json:"entry"`
		}{server, domainroot.MapEntry(name, server, extra)}
		return show(a, result, func(t *table) { t.row(result.Entry) })
	}
	return cmd
}

// dnsFlag is --dns-server.
type dnsFlag struct{ address string }

func addDNSFlag(cmd *cobra.Command) *dnsFlag {
	f := &dnsFlag{}
	cmd.Flags().Func("dns-server", "ask the DNS server at `IP[:PORT]`, not the system's", func(text string) error {
		host, port, err := fedfs.SplitHostPort(text)
		if err != nil {
			return err
		}
		addr, err := netip.ParseAddr(host)
		f.address = netip.AddrPortFrom(addr, cmp.Or(port, 53)).String()
		return err
	})
	return f
}

func (f *dnsFlag) resolver() *net.Resolver { return domainroot.Resolver(f.address) }
