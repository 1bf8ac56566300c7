package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// resolution is what a server says of a path.
type resolution struct {
	Minor    uint32 `json:"minor"`
	Referral bool   `json:"referral"`
	// Path is the junction, or the directory that was asked for. Rest is what a
	// client still has to walk, below a location.
	Path      pathname.Path  `json:"path"`
	Rest      pathname.Path  `json:"rest,omitzero"`
	Root      pathname.Path  `json:"fs_root"`
	Locations []sentLocation `json:"locations"`
	Info      []sentLocation `json:"locations_info,omitempty"`
}

// sentLocation is one server of a location attribute, spelled as it was sent.
type sentLocation struct {
	Server string        `json:"server"`
	Path   pathname.Path `json:"path"`
	*fedfs.Info
}

func (l sentLocation) String() string {
	if strings.Contains(l.Server, ":") {
		return "[" + l.Server + "]:" + l.Path.String()
	}
	return l.Server + ":" + l.Path.String()
}

func (a *app) resolveCommand() *cobra.Command {
	var (
		minor   uint32
		sec     string
		timeout time.Duration
		secure  tlsFlags
	)
	cmd := &cobra.Command{
		Use:   "resolve HOST[:PORT]:/PATH",
		Short: "Ask any NFSv4 server for a path, and print the referral as a client gets it",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if minor > nfsproto.MaxMinor {
				return usagef("--minor must be 0, 1 or 2")
			}
			opts := nfsclient.Options{Minor: minor, ReservedPort: true}
			if protection, ok := rpcsecgss.ParseFlavor(sec); ok {
				opts.Kerberos = &rpcsecgss.ClientConfig{Protection: protection}
			} else if sec != "sys" {
				return usagef("--sec must be sys, krb5, krb5i or krb5p")
			}
			where, err := fedfs.ParseLocation(args[0])
			if err != nil {
				return err
			}
			if opts.TLS, err = secure.config(); err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
			defer cancel()
			r, err := resolve(ctx, where, opts, cmd.Flags().Changed("minor"))
			if err != nil {
				return fmt.Errorf("asking %s: %w%s", where.Server, err, cmp.Or(resolveAdvice(err), secure.advice(err)))
			}
			if err := show(a, r, r.print); err != nil || !r.Referral || len(r.Locations) > 0 {
				return err
			}
			return errors.New("the referral has no locations, so clients cannot enter it; on the gateway, `fedgate junction show` says why")
		},
	}
	cmd.Flags().Uint32Var(&minor, "minor", nfsproto.MaxMinor, "NFSv4 minor `version`; unless it is given, lower ones are tried too")
	cmd.Flags().StringVar(&sec, "sec", "sys", "security `flavour`: sys, or with a Kerberos ticket krb5, krb5i or krb5p")
	cmd.Flags().DurationVar(&timeout, "timeout", 30*time.Second, "time limit")
	secure.add(cmd.Flags())
	return cmd
}

func resolveAdvice(err error) string {
	switch {
	case errors.Is(err, nfsproto.ErrNoEnt):
		return " (it does not exist)"
	case errors.Is(err, nfsproto.ErrSymlink):
		return " (the path has a symbolic link; ask for its target)"
	case errors.Is(err, nfsproto.ErrWrongSec):
		return " (the server wants another flavour; choose one with --sec)"
	case errors.Is(err, nfsproto.ErrPerm):
		return " (the server may want a port below 1024, which only root can use)"
	}
	return ""
}

// resolve asks with opts.Minor or, unless exactly that is wanted, a lower version.
func resolve(ctx context.Context, where fedfs.Location, opts nfsclient.Options, exactly bool) (*resolution, error) {
	dial := nfsclient.DialHighest
	if exactly {
		dial = nfsclient.Dial
	}
	client, err := dial(ctx, where.Server.Address(), opts)
	if err != nil {
		return nil, err
	}
	defer func() { _ = client.Close() }() // the lease ends by itself
	result, err := client.Resolve(ctx, where.Path)
	if err != nil {
		return nil, err
	}
	r := &resolution{Minor: client.Minor(), Referral: result.Referral, Path: result.Path, Rest: result.Rest, Root: result.Root, Locations: []sentLocation{}}
	for _, location := range result.Locations {
		for _, server := range location.Servers {
			r.Locations = append(r.Locations, sentLocation{Server: server, Path: location.Path})
		}
	}
	if result.Info != nil {
		for _, item := range result.Info.Items {
			for _, server := range item.Servers {
				r.Info = append(r.Info, sentLocation{server.Server, item.Path, sentInfo(result.Info, server)})
			}
		}
	}
	return r, nil
}

func sentInfo(all *nfsclient.LocationsInfo, s nfsclient.InfoServer) *fedfs.Info {
	flags := s.Byte(nfsproto.InfoGeneralFlags)
	return &fedfs.Info{
		Currency: s.Currency, ValidFor: all.ValidFor, VarSub: all.VarSub,
		Writable:      flags&nfsproto.InfoWritable != 0,
		Going:         flags&nfsproto.InfoGoing != 0,
		Split:         flags&nfsproto.InfoSplit != 0,
		RDMA:          s.Byte(nfsproto.InfoTransportFlags)&nfsproto.InfoRDMA != 0,
		ClassSimul:    s.Byte(nfsproto.InfoClassSimul),
		ClassHandle:   s.Byte(nfsproto.InfoClassHandle),
		ClassFileid:   s.Byte(nfsproto.InfoClassFileID),
		ClassWritever: s.Byte(nfsproto.InfoClassWriteVer),
		ClassChange:   s.Byte(nfsproto.InfoClassChange),
		ClassReaddir:  s.Byte(nfsproto.InfoClassReadDir),
		ReadRank:      s.Byte(nfsproto.InfoReadRank),
		ReadOrder:     s.Byte(nfsproto.InfoReadOrder),
		WriteRank:     s.Byte(nfsproto.InfoWriteRank),
		WriteOrder:    s.Byte(nfsproto.InfoWriteOrder),
	}
}

func (r *resolution) print(t *table) {
	switch {
	case r.Referral:
		t.row(fmt.Sprintf("%s is a junction (NFSv4.%d); a client tries, in order:", r.Path, r.Minor))
	case len(r.Locations) > 0:
		t.row(fmt.Sprintf("%s is a directory on this server (NFSv4.%d); %s has replicas at:", r.Path, r.Minor, r.Root))
	default:
		t.row(fmt.Sprintf("%s is a directory on this server (NFSv4.%d)", r.Path, r.Minor))
	}
	for i, location := range r.Locations {
		detail := ""
		for _, info := range r.Info {
			if info.Server == location.Server && info.Path == location.Path {
				detail = infoFlags(*info.Info)
			}
		}
		t.row(fmt.Sprintf("%3d.", i+1), location, detail)
	}
	if !r.Rest.IsRoot() {
		t.row(fmt.Sprintf("and looks up %s there", strings.TrimPrefix(r.Rest.String(), "/")))
	}
}
