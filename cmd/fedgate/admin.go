package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// adminFlags says which server the verbs of fedgate admin call, and how.
type adminFlags struct {
	*app
	host, sec, pathType string
	timeout             time.Duration
	client              adminrpc.ClientConfig
}

func (a *app) adminCommand() *cobra.Command {
	f := &adminFlags{app: a}
	cmd := group("admin", "Call the RFC 7533 admin protocol of any server",
		f.nullVerb(),
		f.createVerb("create-junction", "Turn an empty directory into a junction", (*adminrpc.Client).CreateJunction),
		f.deleteVerb("delete-junction", "Turn a junction back into a directory", (*adminrpc.Client).DeleteJunction),
		f.lookupVerb("lookup-junction", "Show a junction's FSN", (*adminrpc.Client).LookupJunction),
		f.createVerb("create-replication", "Set the FSN that lists the replicas of a path's fileset", (*adminrpc.Client).CreateReplication),
		f.deleteVerb("delete-replication", "Remove the replication FSN of a path's fileset", (*adminrpc.Client).DeleteReplication),
		f.lookupVerb("lookup-replication", "Show the replication FSN of a path's fileset", (*adminrpc.Client).LookupReplication),
		f.setParamsVerb(),
		f.getParamsVerb("get-nsdb-params", "Show how the server connects to an NSDB", (*adminrpc.Client).GetNSDBParams),
		f.getParamsVerb("get-limited-nsdb-params", "Show only whether the server uses TLS with an NSDB", getLimitedParams),
	)
	flags := cmd.PersistentFlags()
	flags.StringVar(&f.host, "host", "", "the server, as `HOST[:PORT]`; its rpcbind is asked for a missing port (default: the gateway of --state)")
	flags.StringVar(&f.sec, "sec", "sys", "`flavour` of security: sys, krb5, krb5i or krb5p")
	flags.StringVar(&f.client.Keytab, "keytab", "", "log in to Kerberos with this `file`, in place of the ticket cache")
	flags.StringVar(&f.client.Principal, "principal", "", "`name` to log in as, if the keytab has several")
	flags.StringVar(&f.client.Service, "service", "", "the server's Kerberos `principal` (default: fedfs-admin/HOST)")
	flags.StringVar(&f.pathType, "path-type", "sys", "send paths as this `type`: sys or nfs")
	flags.DurationVar(&f.timeout, "timeout", time.Minute, "time limit, which includes the retries that the server asks for")
	return cmd
}

func (f *adminFlags) check() error {
	f.client.Flavor, f.client.NFSPaths = adminrpc.Flavor(f.sec), f.pathType == "nfs"
	kerberos := slices.Contains([]adminrpc.Flavor{adminrpc.Krb5, adminrpc.Krb5i, adminrpc.Krb5p}, f.client.Flavor)
	switch {
	case !kerberos && f.client.Flavor != adminrpc.Sys:
		return usagef("--sec must be sys, krb5, krb5i or krb5p")
	case !kerberos && f.client.Keytab+f.client.Principal+f.client.Service != "":
		return usagef("--keytab, --principal and --service need --sec krb5, krb5i or krb5p")
	case kerberos && f.host == "" && f.client.Service == "":
		return usagef("Kerberos needs the server's name: give --host or --service")
	case !f.client.NFSPaths && f.pathType != "sys":
		return usagef("--path-type must be sys or nfs")
	case f.timeout <= 0:
		return usagef("--timeout must be above 0")
	}
	return nil
}

// server returns --host, or else the address of the gateway on this machine.
func (f *adminFlags) server(ctx context.Context) (string, error) {
	if f.host != "" {
		return f.host, nil
	} else if len(f.gatewayURLs()) > 0 {
		return "", usagef("the admin RPC does not go through --gateway; name its server with --host")
	}
	status, err := control.GetStatus.Call(ctx, f.gateway(), control.None{})
	if err != nil {
		return "", fmt.Errorf("%w; or name a server with --host", err)
	}
	at, err := netip.ParseAddrPort(status.Admin)
	if err != nil {
		return "", errors.New("the gateway does not serve the admin RPC; set admin-listen, or name a server with --host")
	}
	if at.Addr().IsUnspecified() {
		return fmt.Sprintf("127.0.0.1:%d", at.Port()), nil
	}
	return at.String(), nil
}

// call connects to the server, and explains what do returns.
func (f *adminFlags) call(cmd *cobra.Command, do func(context.Context, *adminrpc.Client) error) error {
	if err := f.check(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), f.timeout)
	defer cancel()
	server, err := f.server(ctx)
	if err != nil {
		return err
	}
	c, err := adminrpc.Dial(ctx, server, f.client)
	if err == nil {
		defer c.Close()
		err = do(ctx, c)
	}
	if err != nil {
		return fmt.Errorf("%s: %w%s", server, err, f.remedy(cmd.Name(), err))
	}
	return nil
}

// change is call for a procedure that changes something. RFC 7533 does not tell whether it was so already.
func (f *adminFlags) change(cmd *cobra.Command, do func(context.Context, *adminrpc.Client) error) error {
	err := f.call(cmd, do)
	if err == nil {
		f.changed(true)
	}
	return err
}

func (f *adminFlags) remedy(verb string, err error) string {
	_, rejected := errors.AsType[oncrpc.AuthError](err)
	switch denied := rejected || errors.Is(err, adminrpc.ErrAccess); {
	case denied && f.client.Flavor == adminrpc.Sys:
		return "; use --sec krb5i, or on a gateway without admin-principal, call it over loopback as root"
	case errors.Is(err, adminrpc.ErrAccess) && f.client.Flavor == adminrpc.Krb5:
		return "; changes and full parameters need --sec krb5i or krb5p"
	case errors.Is(err, adminrpc.ErrAccess):
		return "; the server must list your principal, on a gateway as admin-principal or in a grant; a gateway's audit log has the reason"
	case errors.Is(err, adminrpc.ErrNSDBParams), errors.Is(err, adminrpc.ErrReferralParams):
		return "; `fedgate admin set-nsdb-params` records them"
	case errors.Is(err, adminrpc.ErrInval) && verb == "create-junction":
		return "; a junction takes the place of an empty directory other than the root"
	case errors.Is(err, adminrpc.ErrPathType):
		return "; try the other --path-type"
	case errors.Is(err, oncrpc.ErrProgUnavail):
		return "; that port is not the admin RPC's"
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Sprintf("; there was no answer within the --timeout of %s", f.timeout)
	}
	return ""
}
