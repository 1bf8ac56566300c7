package main

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
)

func (f *adminFlags) nullVerb() *cobra.Command {
	return &cobra.Command{
		Use:   "null",
		Short: "Check that the server answers",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.call(cmd, func(ctx context.Context, c *adminrpc.Client) error { return c.Null(ctx) })
		},
	}
}

// adminVerb returns a verb with one argument, which parse reads.
func adminVerb[T any](use, short string, parse func(string) (T, error), run func(*cobra.Command, T) error) *cobra.Command {
	return &cobra.Command{
		Use:   use,
		Short: short,
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			argument, err := parse(args[0])
			if err != nil {
				return err
			}
			return run(cmd, argument)
		},
	}
}

func (f *adminFlags) createVerb(name, short string, create func(*adminrpc.Client, context.Context, adminrpc.Path, adminrpc.FSN) error) *cobra.Command {
	var id, nsdb string
	cmd := adminVerb(name+" PATH --fsn UUID --nsdb HOST[:PORT]", short, adminrpc.ParsePath, func(cmd *cobra.Command, path adminrpc.Path) error {
		fsn, err := parseFSN(id, nsdb)
		if err != nil {
			return err
		}
		return f.change(cmd, func(ctx context.Context, c *adminrpc.Client) error { return create(c, ctx, path, fsn) })
	})
	cmd.Flags().StringVar(&id, "fsn", "", "`UUID` of the fileset")
	cmd.Flags().StringVar(&nsdb, "nsdb", "", "its NSDB, as `HOST[:PORT]`")
	_, _ = cmd.MarkFlagRequired("fsn"), cmd.MarkFlagRequired("nsdb") // both exist
	return cmd
}

func (f *adminFlags) deleteVerb(name, short string, remove func(*adminrpc.Client, context.Context, adminrpc.Path) error) *cobra.Command {
	return adminVerb(name+" PATH", short, adminrpc.ParsePath, func(cmd *cobra.Command, path adminrpc.Path) error {
		return f.change(cmd, func(ctx context.Context, c *adminrpc.Client) error { return remove(c, ctx, path) })
	})
}

func (f *adminFlags) lookupVerb(name, short string, lookUp func(*adminrpc.Client, context.Context, adminrpc.Path, adminrpc.Resolve) (adminrpc.Lookup, error)) *cobra.Command {
	var from string
	cmd := adminVerb(name+" PATH", short, adminrpc.ParsePath, func(cmd *cobra.Command, path adminrpc.Path) error {
		resolve := slices.Index([]string{adminrpc.ResolveNone: "none", adminrpc.ResolveCache: "cache", adminrpc.ResolveNSDB: "nsdb"}, from)
		if resolve < 0 {
			return usagef("--resolve must be none, cache or nsdb")
		}
		return f.call(cmd, func(ctx context.Context, c *adminrpc.Client) error {
			found, err := lookUp(c, ctx, path, adminrpc.Resolve(resolve))
			if errors.Is(err, adminrpc.ErrNoCacheUpdate) {
				f.complain("warning", err.Error())
			} else if err != nil {
				return err
			}
			return show(f.app, found, func(t *table) {
				t.row("fsn:", found.FSN.UUID)
				t.row("nsdb:", found.FSN.NSDB)
				for _, fsl := range found.FSLs {
					t.row("fsl:", fsl.UUID, describeAdminFSL(fsl))
				}
			})
		})
	})
	cmd.Flags().StringVar(&from, "resolve", "none", "list the locations from this `source`: none, cache, or nsdb, which also updates the cache")
	return cmd
}

func describeAdminFSL(fsl adminrpc.FSL) string {
	server, err := fedfs.NewServer(fsl.Host, fsl.Port)
	if err != nil {
		return fmt.Sprintf("%q, port %d, %s", fsl.Host, fsl.Port, fsl.Path)
	}
	return fedfs.Location{Server: server, Path: fsl.Path}.String()
}

func (f *adminFlags) setParamsVerb() *cobra.Command {
	var caFile string
	cmd := adminVerb("set-nsdb-params HOST[:PORT]", "Tell the server how to connect to an NSDB, in place of what it has on record",
		fedfs.ParseNSDBURL, func(cmd *cobra.Command, name fedfs.NSDBURL) (err error) {
			if name.LDAPS {
				return usagef("RFC 7533 has no ldaps; on a gateway, use `fedgate nsdb add`")
			}
			var params adminrpc.NSDBParams
			if cmd.Flags().Changed("ca") {
				params.Security = adminrpc.NSDBTLS
				if params.CA, err = nsdbadmin.ReadTrustAnchors(caFile); err != nil {
					return err
				}
			}
			return f.change(cmd, func(ctx context.Context, c *adminrpc.Client) error {
				return c.SetNSDBParams(ctx, name.NSDBName, params)
			})
		})
	cmd.Flags().StringVar(&caFile, "ca", "", "require StartTLS, and trust the certificates in this `file` (PEM or DER); without it, TLS is off")
	return cmd
}

func getLimitedParams(c *adminrpc.Client, ctx context.Context, name adminrpc.NSDBName) (adminrpc.NSDBParams, error) { //nolint:revive // it has the shape of a method expression
	security, err := c.GetLimitedNSDBParams(ctx, name)
	return adminrpc.NSDBParams{Security: security}, err
}

func (f *adminFlags) getParamsVerb(verb, short string, get func(*adminrpc.Client, context.Context, adminrpc.NSDBName) (adminrpc.NSDBParams, error)) *cobra.Command {
	return adminVerb(verb+" HOST[:PORT]", short, adminrpc.ParseNSDBName, func(cmd *cobra.Command, name adminrpc.NSDBName) error {
		return f.call(cmd, func(ctx context.Context, c *adminrpc.Client) error {
			params, err := get(c, ctx, name)
			if err != nil {
				return err
			}
			return show(f.app, struct {
				NSDB     adminrpc.NSDBName `json:"nsdb"`
				Security string            `json:"security"`
				CA       []byte            `json:"ca,omitempty"`
			}{name, params.Security.String(), params.CA}, func(t *table) {
				t.row("nsdb:", name)
				t.row("security:", params.Security)
				printTrustAnchors(t, params.CA)
			})
		})
	})
}

func printTrustAnchors(t *table, der []byte) {
	certificates, err := x509.ParseCertificates(der)
	if err != nil {
		t.row("ca:", fmt.Sprintf("%d bytes that are not a certificate: %v", len(der), err))
	}
	for _, c := range certificates {
		t.row("ca:", c.Subject)
		t.row("  expires:", c.NotAfter.UTC().Format(time.RFC3339))
		t.row("  sha256:", fmt.Sprintf("%x", sha256.Sum256(c.Raw)))
	}
}
