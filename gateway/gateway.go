// Package gateway joins fedgate's parts into a running service: its configuration,
// its life cycle, and the operations on its namespace.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/observe/metrics"
	"github.com/fedgate/fedgate/internal/version"
	"github.com/fedgate/fedgate/nfs4"
	"github.com/fedgate/fedgate/resolver"
)

// Gateway is a running namespace server. Its methods are safe for concurrent use.
type Gateway struct {
	cfg      Config
	log      *zap.Logger
	logLevel zap.AtomicLevel
	started  time.Time

	// The parts, in the order in which they start.
	control   *control.Server
	ns        *namespace.Namespace
	group     groupPart
	resolver  *resolver.Resolver
	locator   *locator
	referrals metrics.Referrals
	kerberos  kerberosPart
	nfs       *nfs4.Server
	admin     adminPart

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
	g := &Gateway{cfg: cfg, started: time.Now(), failed: make(chan error, 1)}
	g.startLog()
	for _, start := range []func(context.Context) error{
		g.lockState,
		g.startAudit,
		g.openNamespace,
		g.startResolver,
		g.startLocator,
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

func (g *Gateway) logReady() {
	var where []string
	for _, e := range g.endpoints {
		where = append(where, e.service+"="+e.addr.String())
	}
	g.log.Info("ready: "+strings.Join(where, " "),
		zap.String("version", version.String()),
		zap.String("state", g.cfg.State),
		zap.Int("junctions", g.ns.Summary().Junctions))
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

// background runs work, which a function given to onShutdown must end.
func (g *Gateway) background(what string, work func() error) {
	g.workers.Go(func() {
		if err := work(); err != nil {
			select {
			case g.failed <- fmt.Errorf("%s: %w", what, err):
			default:
			}
		}
	})
}

// listen opens a TCP port for a service, and records it for the ready line.
func (g *Gateway) listen(ctx context.Context, service, address string) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%s: %w; stop the server that has it, or choose another address", service, err)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", service, err)
	}
	g.endpoints = append(g.endpoints, endpoint{service, l.Addr()})
	return l, nil
}

func (g *Gateway) addresses(service string) (addrs []net.Addr) {
	for _, e := range g.endpoints {
		if e.service == service {
			addrs = append(addrs, e.addr)
		}
	}
	return addrs
}
