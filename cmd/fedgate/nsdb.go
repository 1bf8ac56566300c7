package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
	"github.com/fedgate/fedgate/resolver"
)

func (a *app) nsdbCommand() *cobra.Command {
	return group("nsdb", "Set up the LDAP servers that hold filesets' locations",
		a.nsdbAddCommand(), a.nsdbListCommand(), a.nsdbRemoveCommand(), a.nsdbSchemaCommand(), a.nsdbACLCommand(), a.nsdbInitCommand(), a.nsdbNCEsCommand())
}

func (a *app) nsdbAddCommand() *cobra.Command {
	var (
		request manage.AddNSDBRequest
		tls     nsdbTLSFlags
	)
	cmd := &cobra.Command{
		Use:   "add HOST[:PORT]",
		Short: "Record how to connect to an NSDB, in place of what is on record",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if request.Name, err = fedfs.ParseNSDBURL(args[0]); err != nil {
				return err
			}
			if request.NSDBParams, err = tls.over(request.NSDBParams); err != nil {
				return err
			}
			return tell(a, cmd, control.AddNSDB, request)
		},
	}
	tls.add(cmd.Flags())
	cmd.Flags().BoolVar(&request.FollowReferrals, "follow-referrals", false, "follow this NSDB's LDAP referrals to other NSDBs on record")
	return cmd
}

func (a *app) nsdbListCommand() *cobra.Command {
	var check bool
	cmd := &cobra.Command{
		Use:   "ls",
		Short: "List the NSDBs on record, and how the gateway last found each",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			route := control.ListNSDBs
			if check {
				route = control.CheckNSDBs
			}
			list, err := route.Call(cmd.Context(), a.gateway(), control.None{})
			if err != nil {
				return err
			}
			type checked struct {
				manage.NSDB
				Code failure.Code `json:"error_code,omitempty"`
			}
			result := make([]checked, len(list))
			for i, nsdb := range list {
				result[i] = checked{nsdb, faultIf(nsdb.Error != "")}
			}
			err = show(a, result, func(t *table) {
				t.row("NSDB", "TLS", "FOLLOWS REFERRALS", "JUNCTIONS", "STATE")
				for _, nsdb := range list {
					t.row(nsdb.Name, tlsText(nsdb.NSDBParams), yesNo(nsdb.FollowReferrals), nsdb.References, nsdbStateText(nsdb))
				}
			})
			if err == nil && check && slices.ContainsFunc(list, func(n manage.NSDB) bool { return n.Error != "" }) {
				err = errors.New("not every NSDB can be used")
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&check, "check", false, "ask each NSDB now; exit 1 unless the gateway can read filesets in each")
	return cmd
}

func tlsText(p fedfs.NSDBParams) string {
	if p.LDAPS {
		return "ldaps"
	}
	return yesNo(p.TLS())
}

func nsdbStateText(nsdb manage.NSDB) string {
	problem := strings.TrimPrefix(nsdb.Error, fmt.Sprintf("NSDB %s: ", nsdb.Name))
	if nsdb.Remedy != "" {
		problem += "; " + nsdb.Remedy
	}
	switch {
	case nsdb.State == manage.NSDBUnknown:
		return cmp.Or(problem, "not asked yet; --check asks")
	case nsdb.State == manage.NSDBDown:
		return fmt.Sprintf("down for %s: %s", wholeSeconds(time.Since(nsdb.Since)), problem)
	case problem != "":
		return "unusable: " + problem
	}
	text := fmt.Sprintf("up, answered %s ago", wholeSeconds(time.Since(nsdb.LastAnswer)))
	if !nsdb.CertificateExpiry.IsZero() {
		text += ", certificate valid until " + nsdb.CertificateExpiry.Format(time.DateOnly)
	}
	return text
}

func wholeSeconds(d time.Duration) time.Duration { return d.Round(time.Second) }

func (a *app) nsdbRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rm HOST[:PORT]",
		Short: "Forget an NSDB that no junction names",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := fedfs.ParseNSDBName(args[0])
			if err != nil {
				return err
			}
			return tell(a, cmd, control.RemoveNSDB, manage.NSDBRequest{Name: name})
		},
	}
}

func (a *app) nsdbSchemaCommand() *cobra.Command {
	var format string
	cmd := &cobra.Command{
		Use:   "schema",
		Short: "Print the FedFS schema for OpenLDAP or 389 Directory Server",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			forms := map[string]string{"conf": resolver.SchemaConf(), "ldif": resolver.SchemaLDIF(), "389": resolver.Schema389()}
			return a.printForm(forms, format)
		},
	}
	cmd.Flags().StringVar(&format, "format", "conf", `for OpenLDAP, "conf" for slapd.conf to include or "ldif" to add under cn=config; "389" for a schema file of 389 Directory Server`)
	return cmd
}

// printForm prints one form of a text, or with --json, all.
func (a *app) printForm(forms map[string]string, format string) error {
	text, ok := forms[format]
	switch {
	case !ok:
		return usagef(`--format must be "conf", "ldif" or "389"`)
	case a.json:
		return show(a, forms, nil)
	}
	_, err := io.WriteString(a.stdout, text)
	return err
}

func (a *app) nsdbACLCommand() *cobra.Command {
	const exampleNCE = "ou=fedfs,dc=example,dc=com"
	cmd := &cobra.Command{
		Use:   "acl",
		Short: "Print the least access that the gateway needs, as rules for OpenLDAP or 389 Directory Server",
		Args:  cobra.NoArgs,
	}
	format := cmd.Flags().String("format", "", `"conf" for slapd.conf, "ldif" for OpenLDAP's cn=config, or "389" (default: all three)`)
	nce := cmd.Flags().String("nce", "", "`DN` of the container entry (default: $"+nsdbNCEVariable+", else "+exampleNCE+")")
	root := cmd.Flags().String("context", "", "`DN` of its naming context (default: the container entry's parent)")
	reader := cmd.Flags().StringP("bind-dn", "D", "", "`DN` as which the directory knows the gateway (default: anonymous)")
	cmd.RunE = func(*cobra.Command, []string) error {
		rules, err := resolver.LeastAccess(cmp.Or(*nce, os.Getenv(nsdbNCEVariable), exampleNCE), *root, *reader)
		if err != nil {
			return err
		}
		forms := map[string]string{"conf": rules.Conf, "ldif": rules.LDIF, "389": rules.ACI}
		if *format == "" {
			return show(a, forms, func(*table) { fmt.Fprint(a.stdout, rules.Conf+"\n"+rules.LDIF+"\n"+rules.ACI) })
		}
		return a.printForm(forms, *format)
	}
	return cmd
}

func (a *app) nsdbInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init [HOST[:PORT]]",
		Short: "Create an NSDB container entry, and register it in its naming context",
		Long: "Create an NSDB container entry (NCE), and register it in its naming context. Without --nce it is\n" +
			"ou=fedfs in the server's only naming context. It is safe to repeat.",
	}
	return a.onNSDB(cmd, writeAccess, func(ctx context.Context, s *nsdbadmin.Session) error {
		nce, changed, err := s.InitNCE(ctx)
		if err != nil {
			return err
		}
		return show(a, struct {
			resolver.NCE
			Changed bool `json:"changed"`
		}{nce, changed}, func(t *table) {
			if changed {
				t.row("set up " + nce.DN)
			} else {
				t.row(nce.DN + " is set up already")
			}
		})
	})
}

func (a *app) nsdbNCEsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "nces [HOST[:PORT]]", Short: "List the container entries of an NSDB"}
	return a.onNSDB(cmd, readAccess, func(ctx context.Context, s *nsdbadmin.Session) error {
		nces, err := s.NCEs(ctx)
		switch {
		case len(nces) > 0:
		case err != nil:
			return err
		default:
			nces = []resolver.NCE{}
			a.complain("warning", "the NSDB has no container entry; `fedgate nsdb init` makes one")
		}
		return cmp.Or(err, show(a, nces, func(t *table) {
			t.row("NCE", "NAMING CONTEXT", "NSDB")
			for _, nce := range nces {
				t.row(nce.DN, nce.Context, nce.NSDB)
			}
		}))
	})
}
