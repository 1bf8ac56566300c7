package adminrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcbind"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// After ErrDelay a Client waits firstPause, and then twice as long each time, up to
// lastPause. That makes maxTries take about a minute.
const (
	firstPause = 100 * time.Millisecond
	lastPause  = 5 * time.Second
	maxTries   = 18
)

// Flavor is how a Client's calls are authenticated and protected.
type Flavor string

// The flavours.
const (
	Sys   Flavor = "sys"   // AUTH_SYS, which proves nothing
	Krb5  Flavor = "krb5"  // Kerberos
	Krb5i Flavor = "krb5i" // with integrity
	Krb5p Flavor = "krb5p" // with privacy
)

// ClientConfig sets up a Client. The zero value sends AUTH_SYS and FEDFS_PATH_SYS.
type ClientConfig struct {
	Flavor Flavor
	// Service is the server's Kerberos principal. The default is fedfs-admin/HOST, with
	// the host as it is given to Dial.
	Service string
	// Keytab is a file to log in with, in place of the ticket cache.
	Keytab string
	// Principal picks one of the keytab's principals, and is needed if it has several.
	Principal string
	// TicketCache and KerberosConfig take the place of KRB5CCNAME and KRB5_CONFIG.
	TicketCache, KerberosConfig string

	// NFSPaths sends paths as FEDFS_PATH_NFS.
	NFSPaths bool
}

// Client is a connection to a server. It is safe for concurrent use.
//
// A server's refusal is an *Error. A call that gets ErrDelay is made again, for about
// a minute or until its context ends; no other call is ever sent twice.
type Client struct {
	rpc      rpcCaller
	pathType uint32
}

type rpcCaller interface {
	Call(ctx context.Context, proc uint32, args []byte) ([]byte, error)
	Close() error
}

// Dial connects to HOST[:PORT]. Without a port, it asks the host's rpcbind for one.
// The context limits only the connecting.
func Dial(ctx context.Context, server string, cfg ClientConfig) (*Client, error) {
	protection, kerberos := rpcsecgss.ParseFlavor(string(cfg.Flavor))
	if !kerberos && cmp.Or(cfg.Flavor, Sys) != Sys {
		return nil, fmt.Errorf("%q is not one of the flavours sys, krb5, krb5i and krb5p", cfg.Flavor)
	}
	host, port, err := fedfs.SplitHostPort(server)
	if err != nil {
		return nil, err
	}
	address := net.JoinHostPort(host, strconv.Itoa(int(port)))
	if port == 0 {
		found, err := rpcbind.Find(ctx, host, Program, Version)
		if err != nil {
			return nil, fmt.Errorf("%w; if you know the port, give it as HOST:PORT", err)
		}
		address = found.String()
	}
	machine, _ := os.Hostname() // it is only a claim
	rpc, err := oncrpc.Dial(ctx, address, oncrpc.ClientConfig{
		Program: Program, Version: Version,
		Auth: oncrpc.AuthSys{Machine: machine, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())},
	})
	if err != nil {
		return nil, err
	}
	c := &Client{rpc: rpc}
	if cfg.NFSPaths {
		c.pathType = pathNFS
	}
	if kerberos {
		c.rpc, err = rpcsecgss.NewClient(ctx, rpc, rpcsecgss.ClientConfig{
			Protection:  protection,
			Service:     cmp.Or(cfg.Service, gss.HostService(kerberosService, host)),
			Credentials: gss.Credentials{Keytab: cfg.Keytab, Principal: cfg.Principal, Cache: cfg.TicketCache, Config: cfg.KerberosConfig},
		})
		if err != nil {
			return nil, errors.Join(err, rpc.Close())
		}
	}
	return c, nil
}

// Close closes the connection, and fails the calls that wait.
func (c *Client) Close() error { return c.rpc.Close() }

// Null calls the procedure that does nothing.
func (c *Client) Null(ctx context.Context) error {
	_, err := c.rpc.Call(ctx, uint32(procNull), nil)
	return err
}

// CreateJunction turns the directory at path into a junction.
func (c *Client) CreateJunction(ctx context.Context, path Path, fsn FSN) error {
	_, err := c.call(ctx, procCreateJunction, arguments{path: path, fsn: fsn})
	return err
}

// DeleteJunction turns the junction at path back into a directory.
func (c *Client) DeleteJunction(ctx context.Context, path Path) error {
	_, err := c.call(ctx, procDeleteJunction, arguments{path: path})
	return err
}

// LookupJunction returns the FSN of the junction at path. With ErrNoCacheUpdate, the
// result is valid too.
func (c *Client) LookupJunction(ctx context.Context, path Path, resolve Resolve) (Lookup, error) {
	r, err := c.call(ctx, procLookupJunction, arguments{path: path, resolve: resolve})
	return r.lookup, err
}

// CreateReplication sets the FSN that lists the replicas of the fileset that path is in.
func (c *Client) CreateReplication(ctx context.Context, path Path, fsn FSN) error {
	_, err := c.call(ctx, procCreateReplication, arguments{path: path, fsn: fsn})
	return err
}

// DeleteReplication removes the replication FSN of the fileset that path is in.
func (c *Client) DeleteReplication(ctx context.Context, path Path) error {
	_, err := c.call(ctx, procDeleteReplication, arguments{path: path})
	return err
}

// LookupReplication is LookupJunction for the replication FSN of the fileset that path is in.
func (c *Client) LookupReplication(ctx context.Context, path Path, resolve Resolve) (Lookup, error) {
	r, err := c.call(ctx, procLookupReplication, arguments{path: path, resolve: resolve})
	return r.lookup, err
}

// SetNSDBParams tells the server how to connect to an NSDB.
func (c *Client) SetNSDBParams(ctx context.Context, name NSDBName, params NSDBParams) error {
	if len(params.CA) > 0 && params.Security != NSDBTLS {
		return errors.New("adminrpc: a trust anchor can be sent only with NSDBTLS")
	}
	_, err := c.call(ctx, procSetNSDBParams, arguments{nsdb: name, params: params})
	return err
}

// GetNSDBParams asks how the server connects to an NSDB.
func (c *Client) GetNSDBParams(ctx context.Context, name NSDBName) (NSDBParams, error) {
	r, err := c.call(ctx, procGetNSDBParams, arguments{nsdb: name})
	return r.params, err
}

// GetLimitedNSDBParams is GetNSDBParams without the trust anchor, which a server may
// allow to more callers.
func (c *Client) GetLimitedNSDBParams(ctx context.Context, name NSDBName) (NSDBSecurity, error) {
	r, err := c.call(ctx, procGetLimitedNSDBParams, arguments{nsdb: name})
	return r.params.Security, err
}

var errMaybeDone = errors.New("a try that the server put off may have made the change")

func (c *Client) call(ctx context.Context, proc procedure, a arguments) (results, error) {
	var args xdr.Encoder
	a.pathType = c.pathType
	encodeArguments(&args, proc, a)
	for try, pause := 1, firstPause; ; try, pause = try+1, min(2*pause, lastPause) {
		// Each try has a new transaction ID, as RFC 7533 3 asks.
		reply, err := c.rpc.Call(ctx, uint32(proc), args.Bytes())
		if err != nil {
			return results{}, err
		}
		r, failure, err := decodeResults(xdr.NewDecoder(reply), proc)
		if failure == nil {
			return r, err
		}
		delayed := failure.Status == ErrDelay
		if procedures[proc].needs == AccessChange && (delayed || try > 1) {
			failure.Err = errMaybeDone
		}
		if !delayed || try == maxTries {
			return r, failure
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return r, failure
		}
	}
}
