package gateway

import (
	"context"
	"net/http"

	"github.com/fedgate/fedgate/internal/observe/web"
)

const httpService = "http"

// HTTPConfig holds the settings for metrics and the status page.
type HTTPConfig struct {
	HTTPListen     string `toml:"http-listen" help:"address to serve /metrics, /healthz, /readyz and the status page on; with none, no HTTP"`
	HTTPPublicPage bool   `toml:"http-public-page" help:"serve the status page, which has no login, also off loopback and under any host name"`
}

func (c HTTPConfig) check(p *problems) {
	if c.HTTPListen != "" {
		p.address("http-listen", c.HTTPListen)
	}
	p.unless(c.HTTPListen != "" || !c.HTTPPublicPage, "http-public-page", "needs the setting http-listen")
}

// startHTTP comes after NFS has started, and stops before it does.
func (g *Gateway) startHTTP(ctx context.Context) error {
	if g.cfg.HTTPListen == "" {
		return nil
	}
	server := web.New(web.Config{
		Observer: &g.observer, Referrals: &g.counted, Allow: g.cfg.Allow, PublicPage: g.cfg.HTTPPublicPage, Logger: g.log.Named("http"),
	})
	g.onShutdown(server.Shutdown)
	addr, err := g.serve(ctx, httpService, g.cfg.HTTPListen, server.Serve, http.ErrServerClosed)
	g.observer.Addresses.HTTP = addr
	return err
}
