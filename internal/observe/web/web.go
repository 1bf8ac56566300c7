// Package web serves metrics, health checks and the status page over HTTP.
package web

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/metrics"
	"github.com/fedgate/fedgate/internal/observe/statuspage"
	"github.com/fedgate/fedgate/internal/rpc/connlimit"
)

const (
	// MaxHeaderBytes has room for two paths of the greatest length, escaped.
	MaxHeaderBytes = 32 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 30 * time.Second
	// stopTimeout is short because a browser opens connections that it may never use.
	stopTimeout = 500 * time.Millisecond
)

// Config is what New needs.
type Config struct {
	Observer  *observe.Observer
	Referrals *metrics.Referrals
	// Allow holds the networks that may connect besides loopback. With none, all may.
	Allow []netip.Prefix
	// PublicPage serves the status page off loopback too, and under any host name.
	PublicPage bool
	Logger     *zap.Logger
}

// Server is the HTTP server.
type Server struct {
	cfg  Config
	http http.Server
}

// New returns a server.
func New(cfg Config) *Server {
	return &Server{cfg: cfg, http: http.Server{
		MaxHeaderBytes: MaxHeaderBytes, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		ErrorLog: zap.NewStdLog(cfg.Logger),
	}}
}

// Serve answers on one listener, and returns http.ErrServerClosed after Shutdown.
func (s *Server) Serve(l net.Listener) error {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics.Handler(metrics.Config{Snapshot: s.cfg.Observer.Snapshot, Referrals: s.cfg.Referrals}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.serveReadiness)
	mux.Handle("GET /", s.statusPage(l.Addr().(*net.TCPAddr).IP.IsLoopback()))
	s.http.Handler = withCommonHeaders(mux)
	return s.http.Serve(connlimit.Listener(l, connlimit.OfProcess().HTTP, s.cfg.Allow))
}

// Shutdown soon cuts calls off: nothing here changes anything.
func (s *Server) Shutdown(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	_ = s.http.Shutdown(ctx)
	return s.http.Close()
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
func (s *Server) serveReadiness(w http.ResponseWriter, r *http.Request) {
	standing, inGroup := s.cfg.Observer.State.Standing()
	if len(standing.Disputes) > 0 {
		standing.State = "disputed"
	}
	switch {
	case !inGroup || standing.State == etcdstore.Current:
		_, _ = fmt.Fprintln(w, "ready")
	case r.URL.Query().Has("current"):
		http.Error(w, "not current: "+string(standing.State), http.StatusServiceUnavailable)
	default:
		_, _ = fmt.Fprintln(w, "ready, but not current:", standing.State)
	}
}

// Page returns the status page, open to all.
func Page(o *observe.Observer) http.Handler {
	return statuspage.Handler(statuspage.Config{
		Name: o.State.Name(), Namespace: o.State.Namespace, Snapshot: o.Snapshot, Log: o.Manager.Log, Gateways: o.State.Group.Group,
		Inspect: o.Referrals.Resolver.Inspect, Server: o.Referrals.Server, Usage: o.Referrals.Usage, Explain: o.Referrals.Explain,
	})
}

// statusPage returns the page behind the checks that stand in for a login.
func (s *Server) statusPage(onLoopback bool) http.Handler {
	page := Page(s.cfg.Observer)
	if s.cfg.PublicPage {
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
