package main

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver"
)

func (a *app) nsdbCommand() *cobra.Command {
	return group("nsdb", "Set up the LDAP servers that hold filesets' locations",
		a.nsdbAddCommand(), a.nsdbListCommand(), a.nsdbRemoveCommand(), a.nsdbSchemaCommand())
}

func (a *app) nsdbAddCommand() *cobra.Command {
	var (
		request control.AddNSDBRequest
		caFile  string
	)
	cmd := &cobra.Command{
		Use:   "add HOST[:PORT]",
		Short: "Record how to connect to an NSDB, in place of what is on record",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if request.Name, err = fedfs.ParseNSDBName(args[0]); err != nil {
				return err
			}
			if cmd.Flags().Changed("ca") {
				if request.CA, err = readTrustAnchors(caFile); err != nil {
					return err
				}
			}
			return a.warn(control.AddNSDB.Call(cmd.Context(), a.gateway(), request))
		},
	}
	cmd.Flags().StringVar(&caFile, "ca", "", "require StartTLS, and trust the certificates in this `file` (PEM or DER)")
	cmd.Flags().BoolVar(&request.FollowReferrals, "follow-referrals", false, "follow this NSDB's LDAP referrals to other NSDBs on record")
	return cmd
}

// readTrustAnchors returns the certificates of a PEM or DER file, as DER.
func readTrustAnchors(file string) ([]byte, error) {
	der, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	if start := bytes.Index(der, []byte("-----BEGIN")); start >= 0 {
		block, rest := pem.Decode(der[start:])
		for der = nil; block != nil; block, rest = pem.Decode(rest) {
			if block.Type == "CERTIFICATE" {
				der = append(der, block.Bytes...)
			}
		}
	}
	if certificates, err := x509.ParseCertificates(der); err != nil || len(certificates) == 0 {
		return nil, fmt.Errorf("%s holds no X.509 certificate in PEM or DER form", file)
	}
	return der, nil
}

func (a *app) nsdbListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "ls",
		Short: "List the NSDBs on record",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := control.ListNSDBs.Call(cmd.Context(), a.gateway(), control.None{})
			if err != nil {
				return err
			}
			return show(a, list, func(t *table) {
				t.row("NSDB", "TLS", "FOLLOWS REFERRALS", "JUNCTIONS")
				for _, nsdb := range list {
					t.row(nsdb.Name, yesNo(len(nsdb.CA) > 0), yesNo(nsdb.FollowReferrals), nsdb.References)
				}
			})
		},
	}
}

func (a *app) nsdbRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rm HOST[:PORT]",
		Short: "Forget an NSDB that no junction names",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := fedfs.ParseNSDBName(args[0])
			if err == nil {
				_, err = control.RemoveNSDB.Call(cmd.Context(), a.gateway(), control.NSDBRequest{Name: name})
			}
			return err
		},
	}
}

func (a *app) nsdbSchemaCommand() *cobra.Command {
	var format string
	cmd := &cobra.Command{
		Use:   "schema",
		Short: "Print the FedFS schema for OpenLDAP",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			forms := map[string]string{"conf": resolver.SchemaConf(), "ldif": resolver.SchemaLDIF()}
			text, ok := forms[format]
			switch {
			case !ok:
				return usagef(`--format must be "conf" or "ldif"`)
			case a.json:
				return show(a, forms, nil)
			}
			_, err := io.WriteString(a.stdout, text)
			return err
		},
	}
	cmd.Flags().StringVar(&format, "format", "conf", `"conf" for slapd.conf to include, or "ldif" to add under cn=config`)
	return cmd
}
