// Package gateway joins fedgate's parts into a running service: it holds their settings,
// builds them, and starts and stops them in order.
package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/admin"
	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/metrics"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/version"
	"github.com/fedgate/fedgate/resolver"
)

// Gateway is a running namespace server. Its methods are safe for concurrent use.
type Gateway struct {
	cfg      Config
	log      *zap.Logger
	logLevel zap.AtomicLevel

	// The parts, in the order in which they start.
	state      *statedir.Dir
	gate       admin.Gate
	referrals  *referral.Engine
	manager    *manage.Manager
	negotiator *gss.Acceptor // the API's; nil without a keytab
	counted    metrics.Referrals
	observer   observe.Observer

	nsdbLogins atomic.Pointer[map[resolver.NSDBName]resolver.Login]

	reloading sync.Mutex
	endpoints []endpoint
	stops     []func(context.Context) error
	stopOnce  sync.Once
	stopErr   error
	workers   sync.WaitGroup
	failed    chan error
}

// endpoint is an address that the gateway listens on, and what for.
type endpoint struct {
	service string
	addr    net.Addr
}

// Start opens the state directory and starts to serve. ctx limits only the start:
// the gateway runs until Shutdown.
func Start(ctx context.Context, cfg Config) (*Gateway, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	g := &Gateway{cfg: cfg, failed: make(chan error, 1)}
	g.observer.Started = time.Now()
	g.startLog()
	g.logWarnings(cfg)
	for _, start := range []func(context.Context) error{
		g.loadCertificate,
		g.lockState,
		g.openAudit,
		g.openNamespace,
		g.startReferrals,
		g.startKerberos,
		g.startNFS,
		g.startAdmin,
		g.startHTTP,
		g.startControl,
	} {
		if err := start(ctx); err != nil {
			_ = g.Shutdown(ctx) // err is the one to tell
			return nil, err
		}
	}
	g.logReady()
	return g, nil
}

func (g *Gateway) lockState(context.Context) (err error) {
	if g.state, err = statedir.Lock(g.cfg.State, g.log); err == nil {
		g.onShutdown(func(context.Context) error { return g.state.Close() })
	}
	return err
}

func (g *Gateway) openAudit(context.Context) (err error) {
	path := cmp.Or(g.cfg.AuditLog, g.state.File(statedir.AuditFile))
	if g.gate.Audit, err = audit.Open(audit.Config{Path: path, Logger: g.log.Named("audit")}); err != nil {
		return fmt.Errorf("%w; choose another file with --audit-log", err)
	}
	g.closeOnShutdown(g.gate.Audit.Close)
	return nil
}

func (g *Gateway) logReady() {
	var where []string
	for _, e := range g.endpoints {
		where = append(where, e.service+"="+e.addr.String())
	}
	g.log.Info("ready: "+strings.Join(where, " "),
		zap.String("version", version.String()),
		zap.String("state", g.cfg.State),
		zap.Int("junctions", g.state.Namespace.Summary().Junctions))
}

// Failed yields an error if a part of the gateway stops by itself. The gateway
// should then be shut down.
func (g *Gateway) Failed() <-chan error { return g.failed }

// Shutdown stops the gateway. Calls in flight may finish until ctx ends.
func (g *Gateway) Shutdown(ctx context.Context) error {
	g.stopOnce.Do(func() {
		for _, stop := range slices.Backward(g.stops) {
			g.stopErr = errors.Join(g.stopErr, stop(ctx))
		}
		g.workers.Wait()
	})
	return g.stopErr
}

// onShutdown has Shutdown call stop, before whatever was registered earlier.
func (g *Gateway) onShutdown(stop func(context.Context) error) { g.stops = append(g.stops, stop) }

// closeOnShutdown is onShutdown for a part that neither waits nor fails.
func (g *Gateway) closeOnShutdown(stop func()) {
	g.onShutdown(func(context.Context) error {
		stop()
		return nil
	})
}

// background runs a server until it returns closed, which a function given to onShutdown must bring about.
func (g *Gateway) background(what string, l net.Listener, serve func(net.Listener) error, closed error) {
	g.workers.Go(func() {
		if err := serve(l); !errors.Is(err, closed) {
			select {
			case g.failed <- fmt.Errorf("serving %s: %w", what, err):
			default:
			}
		}
	})
}

// serve runs a server in the background on a TCP port, and returns its address.
func (g *Gateway) serve(ctx context.Context, service, address string, serve func(net.Listener) error, closed error) (string, error) {
	if port, ok := strings.CutPrefix(address, "*:"); ok {
		address = ":" + port
	}
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return "", fmt.Errorf("%s: %w; stop the server that has it, or choose another address", service, err)
	case err != nil:
		return "", fmt.Errorf("%s: %w", service, err)
	}
	g.endpoints = append(g.endpoints, endpoint{service, l.Addr()})
	g.background(service, l, serve, closed)
	return l.Addr().String(), nil
}

func (g *Gateway) addresses(service string) (addrs []net.Addr) {
	for _, e := range g.endpoints {
		if e.service == service {
			addrs = append(addrs, e.addr)
		}
	}
	return addrs
}
