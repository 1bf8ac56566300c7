// Package nfsclient asks any NFSv4.0, 4.1 or 4.2 server what lies at a path.
// Of an NFSv3 server it asks only whether it answers, and whether a path can be mounted.
//
// A refusal by the server is an error that wraps an [nfsproto.Status], or one of
// the errors of package oncrpc.
package nfsclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// ErrBadReply marks a reply that breaks the protocol or a limit.
var ErrBadReply = errors.New("bad NFS reply")

const (
	// How long Close waits for the server, and for one that left a call unanswered.
	closeTimeout       = 5 * time.Second
	silentCloseTimeout = 250 * time.Millisecond

	// The reserved ports that Linux clients use, and how many of them to try.
	firstReservedPort, lastReservedPort = 665, 1023
	reservedPortTries                   = 16
)

// Options says how to talk to a server.
type Options struct {
	// Minor is the minor version. There is no fallback: a server that lacks it
	// answers nfsproto.ErrMinorVersMismatch, to Dial or, on 4.0, to Resolve.
	Minor uint32
	// Auth is AUTH_SYS with this process's ids if nil.
	Auth oncrpc.ClientAuth
	// Kerberos, if not nil, takes the place of Auth. Its Service is nfs/HOST if empty.
	Kerberos *rpcsecgss.ClientConfig
	// Fallback, if not nil, is tried with each protection wherever the server refuses Auth.
	// It needs a Service.
	Fallback *rpcsecgss.ClientConfig
	// TLS, if not nil, insists on TLS. Its ServerName is HOST if empty.
	TLS *tls.Config
	// ReservedPort connects from a port below 1024 if the process may and one is
	// free. By default Linux nfsd answers other ports with nfsproto.ErrPerm.
	ReservedPort bool
	// Source, if it is valid, is the address to connect from.
	Source netip.Addr
	// Resume, if not nil, is a client whose connection has broken, and is closed. As Linux
	// does, the new one tries that session first, and makes another if the server has lost it.
	Resume *Client
}

// caller is an RPC client, with or without Kerberos.
type caller interface {
	Call(ctx context.Context, proc uint32, args []byte) ([]byte, error)
	Close() error
}

// Client is one connection to a server and, from 4.1 on, one session. It is for
// one goroutine at a time.
type Client struct {
	rpc      caller
	opener   caller    // the flavour that made the client ID
	fallback *fallback // may be nil
	remote   netip.AddrPort
	minor    uint32
	maxOps   int // in one COMPOUND

	clientID    uint64
	hasClientID bool
	session     []byte // its id; nil if there is none
	sequence    uint32 // the last that the server took on our one slot
	unanswered  bool   // a COMPOUND got no usable reply, so sequence may be wrong
}

// Dial connects to address, a "host:port", and from 4.1 on sets up a session.
func Dial(ctx context.Context, address string, opts Options) (*Client, error) {
	if opts.Minor > nfsproto.MaxMinor {
		return nil, fmt.Errorf("minor version %d is unknown: the highest is %d", opts.Minor, nfsproto.MaxMinor)
	}
	if opts.Auth == nil {
		opts.Auth = ownAuth()
	}
	if host, _, err := net.SplitHostPort(address); err == nil && opts.Kerberos != nil && opts.Kerberos.Service == "" {
		opts.Kerberos = new(*opts.Kerberos)
		opts.Kerberos.Service = gss.HostService("nfs", host)
	}
	if opts.Resume != nil {
		_ = opts.Resume.rpc.Close() // it has broken
	}
	socket, err := connect(ctx, opts.Source, address, opts.ReservedPort)
	if err != nil {
		return nil, err
	}
	return start(ctx, socket, address, opts)
}

func connect(ctx context.Context, source netip.Addr, address string, reserved bool) (net.Conn, error) {
	for try := 0; reserved && try < reservedPortTries; try++ {
		port := firstReservedPort + rand.IntN(lastReservedPort-firstReservedPort+1)
		socket, err := dialFrom(ctx, &net.TCPAddr{IP: source.AsSlice(), Port: port}, address)
		switch {
		case errors.Is(err, syscall.EADDRINUSE), errors.Is(err, syscall.EADDRNOTAVAIL):
		case errors.Is(err, os.ErrPermission):
			reserved = false
		default:
			return socket, err
		}
	}
	if source.IsValid() {
		return dialFrom(ctx, &net.TCPAddr{IP: source.AsSlice()}, address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// dialFrom takes a local port even if an earlier connection left it in TIME_WAIT. A
// few hundred connections in a minute would otherwise use up the reserved ones.
func dialFrom(ctx context.Context, local *net.TCPAddr, address string) (net.Conn, error) {
	dialer := net.Dialer{LocalAddr: local, Control: func(_, _ string, socket syscall.RawConn) error {
		var failure error
		err := socket.Control(func(fd uintptr) {
			failure = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
		})
		return errors.Join(err, failure)
	}}
	return dialer.DialContext(ctx, "tcp", address)
}

func start(ctx context.Context, socket net.Conn, address string, opts Options) (*Client, error) {
	cfg := oncrpc.ClientConfig{Program: nfsproto.Program, Version: nfsproto.Version, Auth: opts.Auth, TLS: opts.TLS}
	rpc, err := oncrpc.Start(ctx, socket, address, cfg)
	if err != nil {
		return nil, err
	}
	c := &Client{rpc: rpc, remote: rpc.RemoteAddr(), minor: opts.Minor, maxOps: wantedOps}
	if opts.Kerberos != nil {
		if c.rpc, err = rpcsecgss.NewClient(ctx, rpc, *opts.Kerberos); err != nil {
			return nil, errors.Join(err, rpc.Close())
		}
	} else if opts.Fallback != nil {
		c.fallback = &fallback{rpc: rpc, cfg: *opts.Fallback, contexts: map[oncrpc.Protection]*rpcsecgss.Client{}}
	}
	if c.minor > 0 && !c.resume(ctx, opts.Resume) {
		if err := c.negotiate(ctx, func() error { return c.openSession(ctx) }); err != nil {
			_ = c.Close() // the first failure is the one that explains
			return nil, err
		}
	}
	return c, nil
}

// Handshake finds out whether a server can start TLS. Nothing is sent over it, so it needs
// no trust in the server's certificate.
func Handshake(ctx context.Context, address string) error {
	rpc, err := oncrpc.Dial(ctx, address, oncrpc.ClientConfig{
		Program: nfsproto.Program, Version: nfsproto.Version, TLS: &tls.Config{InsecureSkipVerify: true}, //nolint:gosec // see above
	})
	if err != nil {
		return err
	}
	return rpc.Close()
}

// RemoteAddr returns the server's address.
func (c *Client) RemoteAddr() netip.AddrPort { return c.remote }

// Close destroys the session and the client ID, and closes the connection. After
// an error the server keeps them until their lease ends.
func (c *Client) Close() error {
	timeout := closeTimeout
	if c.unanswered {
		timeout = silentCloseTimeout
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	err := c.closeSession(ctx)
	if f := c.fallback; f != nil {
		for _, secure := range f.contexts {
			if !c.unanswered {
				secure.Destroy()
			}
		}
		c.rpc = f.rpc
	}
	return errors.Join(err, c.rpc.Close())
}
