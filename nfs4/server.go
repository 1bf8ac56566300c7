// Package nfs4 is a read-only NFSv4.0, 4.1 and 4.2 server (RFC 7530, 5661 and 7862)
// for a tree of directories and junctions. A client that walks into a junction is
// referred to the servers that hold its files.
//
// The caller supplies a [Tree] for the names and a [Locator] for the locations.
package nfs4

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/nfs/nfsstate"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// maxCounterSets bounds the memory of counters on machines with many processors.
const maxCounterSets = 16

// ErrServerClosed is what Serve returns after Shutdown or Close.
var ErrServerClosed = errors.New("nfs4: server closed")

// Server answers NFSv4 calls over TCP, on any number of listeners.
type Server struct {
	tree     Tree
	locator  Locator
	log      *zap.Logger
	maxMinor uint32
	attrs    [nfsproto.MaxMinor + 1]attrSets

	leaseSeconds uint32
	// instance is our server owner and scope. Clients take two addresses with the
	// same one to share sessions (RFC 5661 2.10.5), so each Server has its own, and adds the transport.
	instance string

	flavors  []flavor
	kerberos *rpcsecgss.Server // nil without a keytab
	rpc      *oncrpc.Server
	state    *nfsstate.Table
	counters []counters
}

// New returns a server that does nothing until Serve.
func New(cfg Config) (*Server, error) {
	cfg, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	s := &Server{
		tree:         cfg.Tree,
		locator:      cfg.Locator,
		log:          cmp.Or(cfg.Logger, zap.NewNop()),
		maxMinor:     uint32(*cfg.MaxMinorVersion),
		attrs:        newAttrSets(),
		leaseSeconds: uint32(cfg.Lease / time.Second),
		instance:     "fedgate-" + rand.Text(),
		counters:     make([]counters, min(runtime.GOMAXPROCS(0), maxCounterSets)),
		state: nfsstate.New(nfsstate.Config{
			Lease: cfg.Lease, MaxClients: cfg.MaxClients, MaxSessions: cfg.MaxSessions,
			MaxReplyCacheBytes: cfg.MaxReplyCacheBytes,
		}),
	}
	if s.flavors, err = cfg.flavors(); err != nil {
		return nil, err
	}
	offered, least, err := cfg.transports()
	if err != nil {
		return nil, err
	}
	authenticators := map[oncrpc.Flavor]oncrpc.Authenticator{}
	if cfg.Keytab != "" {
		s.kerberos, err = rpcsecgss.NewServer(rpcsecgss.ServerConfig{
			Keytab: cfg.Keytab, Service: kerberosService, MaxContexts: cfg.MaxGSSContexts, Logger: s.log,
		})
		if err != nil {
			return nil, fmt.Errorf("nfs4: %w", err)
		}
		authenticators[oncrpc.FlavorGSS] = s.kerberos
	}
	var made atomic.Uint64
	newCompound := func() oncrpc.Handler {
		return &compound{server: s, counters: &s.counters[made.Add(1)%uint64(len(s.counters))]}
	}
	programs := []oncrpc.Program{{Number: nfsproto.Program, Version: nfsproto.Version, NewHandler: newCompound}}
	for _, p := range cfg.Programs {
		programs = append(programs, s.beside(p))
	}
	s.rpc = oncrpc.NewServer(oncrpc.ServerConfig{
		Programs:       programs,
		Authenticators: authenticators,
		Allow:          cfg.Allow,
		TLS:            offered,
		Least:          least,
		Limits:         cfg.rpcLimits(),
		Logger:         s.log,
	})
	return s, nil
}

// Serve accepts connections until l fails or the server stops, and closes l. Its
// error is never nil.
func (s *Server) Serve(l net.Listener) error {
	err := s.rpc.Serve(l)
	if errors.Is(err, oncrpc.ErrServerClosed) {
		return ErrServerClosed
	}
	return err
}

// Shutdown stops taking calls, and waits until those in flight have been answered.
// If ctx ends first it returns ctx's error, and Close ends the rest.
func (s *Server) Shutdown(ctx context.Context) error { return s.rpc.Shutdown(ctx) }

// Close closes all listeners and connections, cancels calls of Locator.Resolve,
// and waits for them to return.
func (s *Server) Close() error { return s.rpc.Close() }
