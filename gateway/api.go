package gateway

import (
	"context"
	"fmt"
	"net"
	"path/filepath"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/observe/web"
	"github.com/fedgate/fedgate/internal/rpc/connlimit"
)

const (
	apiService = "api"
	autoSocket = "auto"
)

// APIConfig holds the settings for callers other than root and the gateway's own user.
type APIConfig struct {
	APIListen  string `toml:"api-listen" help:"address to serve the control API and the status page on, over TLS and behind a login; with none, no remote API"`
	UserSocket string `toml:"user-socket" help:"socket for local users and groups with a grant; \"auto\" is /run/fedgate/control.sock if the state is in /var/lib/fedgate, and \"\" is none"`
}

func (c APIConfig) check(p *problems, hasCertificate bool) {
	if c.APIListen != "" {
		p.address("api-listen", c.APIListen)
		p.unless(hasCertificate, "api-listen", "needs the settings tls-cert and tls-key")
	}
	p.unless(c.UserSocket == "" || c.UserSocket == autoSocket || filepath.IsAbs(c.UserSocket), "user-socket", `must be "auto", "" or a whole path`)
}

// startControl comes last, and opens the control socket last, so a gateway that answers there is ready.
func (g *Gateway) startControl(ctx context.Context) error {
	server := control.NewServer(g.gate.Audit, g.log.Named("control"))
	server.Route(g.manager, &g.observer)
	g.onShutdown(server.Shutdown)
	// No call is answered before the addresses are on record.
	ready := make(chan struct{})
	defer close(ready)
	if err := g.startAPI(ctx, server, ready); err != nil {
		return err
	} else if err := g.startUserSocket(server); err != nil {
		return err
	}
	l, err := control.Listen(g.cfg.State)
	if err != nil {
		return fmt.Errorf("control socket: %w", err)
	}
	g.background("the control socket", l, server.Serve, nil)
	return nil
}

func (g *Gateway) startAPI(ctx context.Context, server *control.Server, ready <-chan struct{}) (err error) {
	if g.cfg.APIListen == "" {
		return nil
	}
	remote := control.Remote{Certificate: g.observer.Certificate.GetCertificate, Kerberos: g.negotiator, Page: web.Page(&g.observer)}
	g.observer.Addresses.API, err = g.serve(ctx, apiService, g.cfg.APIListen, func(l net.Listener) error {
		<-ready
		return server.ServeRemote(connlimit.Listener(l, connlimit.OfProcess().HTTP, g.cfg.Allow), remote)
	}, nil)
	return err
}

func (g *Gateway) startUserSocket(server *control.Server) error {
	path := g.cfg.UserSocket
	if path == autoSocket && filepath.Clean(g.cfg.State) == control.SystemState {
		path = control.SystemSocket
	} else if path == autoSocket || path == "" {
		return nil
	}
	switch l, err := control.ListenForUsers(path); {
	case err == nil:
		g.observer.Addresses.UserSocket = path
		g.background("the socket for users", l, server.ServeUsers, nil)
	case g.cfg.UserSocket == autoSocket: // a service that was set up without /run/fedgate must still start
		g.log.Warn("local users with a grant cannot reach the gateway; name a socket with the setting user-socket", zap.Error(err))
	default:
		return fmt.Errorf("setting user-socket: %w", err)
	}
	return nil
}
