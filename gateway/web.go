package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe/metrics"
	"github.com/fedgate/fedgate/internal/observe/statuspage"
	"github.com/fedgate/fedgate/internal/rpc/connlimit"
	"github.com/fedgate/fedgate/resolver"
)

const httpService = "http"

const (
	// maxHTTPHeaderBytes has room for two paths of the greatest length, escaped.
	maxHTTPHeaderBytes = 32 << 10
	httpReadTimeout    = 10 * time.Second
	httpWriteTimeout   = 30 * time.Second
	httpIdleTimeout    = 30 * time.Second
	// httpStopTimeout is short because a browser opens connections that it may never use.
	httpStopTimeout = 500 * time.Millisecond
)

// HTTPConfig holds the settings for metrics and the status page.
type HTTPConfig struct {
	HTTPListen     string `toml:"http-listen" help:"address to serve /metrics, /healthz, /readyz and the status page on; with none, no HTTP"`
	HTTPPublicPage bool   `toml:"http-public-page" help:"serve the status page, which has no login, also off loopback and under any host name"`
}

func defaultHTTPConfig() HTTPConfig { return HTTPConfig{} }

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
	l, err := g.listen(ctx, httpService, g.cfg.HTTPListen)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics.Handler(metrics.Config{Snapshot: g.snapshot, Referrals: &g.referrals}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", g.serveReadiness)
	mux.Handle("GET /", g.statusPage(l.Addr().(*net.TCPAddr).IP.IsLoopback()))
	server := &http.Server{
		Handler:        withCommonHeaders(mux),
		MaxHeaderBytes: maxHTTPHeaderBytes,
		ReadTimeout:    httpReadTimeout,
		WriteTimeout:   httpWriteTimeout,
		IdleTimeout:    httpIdleTimeout,
		ErrorLog:       zap.NewStdLog(g.log.Named("http")),
	}
	g.onShutdown(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, httpStopTimeout)
		defer cancel()
		_ = server.Shutdown(ctx) // nothing here changes anything, so it may be cut off
		return server.Close()
	})
	g.background("serving HTTP", func() error {
		if err := server.Serve(connlimit.Listener(allowListener{l, g.cfg.Allow}, connlimit.OfProcess().HTTP)); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	return nil
}

// allowListener drops connections from outside the setting allow, before they count
// against any limit. Loopback may always connect.
type allowListener struct {
	net.Listener
	allow []netip.Prefix
}

func (l allowListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil || l.admits(conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()) {
			return conn, err
		}
		_ = conn.Close()
	}
}

func (l allowListener) admits(peer netip.Addr) bool {
	return peer.IsLoopback() || connlimit.Allows(l.allow, peer)
}

func withCommonHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// serveReadiness says yes for a gateway that has lost etcd, unless asked for one that is
// current: it still serves, and all of a group may lose etcd together.
func (g *Gateway) serveReadiness(w http.ResponseWriter, r *http.Request) {
	standing, inGroup := g.groupStanding()
	switch {
	case !inGroup || standing.State == etcdstore.Current:
		_, _ = fmt.Fprintln(w, "ready")
	case r.URL.Query().Has("current"):
		http.Error(w, "not current: "+string(standing.State), http.StatusServiceUnavailable)
	default:
		_, _ = fmt.Fprintln(w, "ready, but not current:", standing.State)
	}
}

// statusPage returns the page behind the checks that stand in for a login.
func (g *Gateway) statusPage(onLoopback bool) http.Handler {
	page := statuspage.Handler(statuspage.Config{
		Namespace: g.ns, Snapshot: g.snapshot, Inspect: g.resolver.Inspect, Server: g.serverState, Explain: g.explain,
	})
	if g.cfg.HTTPPublicPage {
		return page
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !onLoopback:
			http.Error(w, "the status page has no login, so off loopback it needs the setting http-public-page", http.StatusForbidden)
		case !isLoopbackHost(r.Host):
			// Any web site can point a name of its own at 127.0.0.1, and then read what is there.
			http.Error(w, "ask for the status page as localhost or by a loopback address, or use the setting http-public-page", http.StatusForbidden)
		default:
			page.ServeHTTP(w, r)
		}
	})
}

func isLoopbackHost(header string) bool {
	host, _, err := fedfs.SplitHostPort(header)
	addr, _ := netip.ParseAddr(host)
	return err == nil && (addr.IsLoopback() || strings.EqualFold(strings.TrimSuffix(host, "."), "localhost"))
}

// snapshot reads the state of each part. It never waits.
func (g *Gateway) snapshot() metrics.Snapshot {
	s := metrics.Snapshot{NFS: g.nfs.Stats(), Namespace: g.ns.Summary(), Cache: g.resolver.CacheStats(), Servers: g.probedServers()}
	asked := map[fedfs.NSDBName]resolver.NSDBState{}
	for _, state := range g.resolver.NSDBs() {
		asked[state.Name] = state
	}
	for name := range g.ns.Settings().NSDBs {
		state := asked[name]
		state.Name = name
		s.NSDBs = append(s.NSDBs, state)
	}
	slices.SortFunc(s.NSDBs, func(a, b resolver.NSDBState) int { return strings.Compare(a.Name.String(), b.Name.String()) })
	if standing, ok := g.groupStanding(); ok {
		s.Group = &control.Group{State: string(standing.State), Changes: standing.Changes}
		if standing.Problem != nil {
			s.Group.Problem = standing.Problem.Error()
		}
		if standing.CopyProblem != nil {
			s.Group.CopyProblem = standing.CopyProblem.Error()
		}
	}
	return s
}
