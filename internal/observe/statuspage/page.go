// Package statuspage is the gateway's read-only web page. It has no script, and loads
// nothing but its own style sheet.
package statuspage

import (
	"bytes"
	"context"
	"embed"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/metrics"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/version"
	"github.com/fedgate/fedgate/resolver"
)

const (
	pageRows = 50
	// maxRendering is how many pages are made at once, so that the page cannot take the
	// processors from NFS. Others wait their turn.
	maxRendering = 2
	// pageTimeout bounds that wait, and the one for an NSDB or etcd.
	pageTimeout = 10 * time.Second

	securityPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

//go:embed assets
var assets embed.FS

// Config is the gateway, as the page needs it. Only the functions with a context may wait.
type Config struct {
	Name      string
	Namespace *namespace.Namespace
	Snapshot  func() observe.Snapshot
	// Inspect is Resolver.Inspect.
	Inspect func(fedfs.FSN) resolver.CacheEntry
	Server  func(fedfs.Server) referral.ServerState
	Usage   func([]referral.ServerState) []referral.ServerUsage
	Explain func(context.Context, referral.ExplainRequest) (referral.Explanation, error)
	Log     func(context.Context, manage.LogRequest, func(manage.LogEntry) error) error
	// Gateways is called only in a group.
	Gateways func(context.Context) ([]etcdstore.Gateway, error)
}

type site struct {
	Config
	templates *template.Template
	rendering chan struct{}
}

// Handler serves the page. Its links are relative, so a proxy may put it under any path.
func Handler(cfg Config) http.Handler {
	s := &site{Config: cfg, rendering: make(chan struct{}, maxRendering)}
	s.templates = template.Must(template.New("").Funcs(template.FuncMap{
		"text": visible, "number": groupDigits, "ago": ago, "link": link, "crumbs": crumbs, "nsdbHealth": metrics.NSDBHealth,
		"inc": func(i int) int { return i + 1 },
	}).ParseFS(assets, "assets/*.html"))
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", page(s, "Namespace", s.browse))
	mux.Handle("GET /explain", page(s, "Explain", s.explain))
	mux.Handle("GET /servers", page(s, "Servers", s.servers))
	mux.Handle("GET /nsdbs", page(s, "NSDBs", s.nsdbs))
	mux.Handle("GET /history", page(s, "History", s.history))
	mux.Handle("GET /group", page(s, "Group", s.group))
	for _, name := range []string{"style.css", "icon.svg"} {
		mux.HandleFunc("GET /"+name, func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, "assets/"+name) })
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", securityPolicy)
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		mux.ServeHTTP(w, r)
	})
}

// frame is what every page has, around its View.
type frame[View any] struct {
	Title, Gateway, Version string
	observe.Snapshot
	ServersDown, NSDBsDown int
	// Error is why the view is not filled in.
	Error string
	View  View
}

// page serves the template named title with what fill returns.
func page[View any](s *site, title string, fill func(*http.Request, observe.Snapshot) (View, error)) http.HandlerFunc {
	render := func(r *http.Request, body *bytes.Buffer) (status int, err error) {
		f := frame[View]{Title: title, Gateway: s.Name, Version: version.String(), Snapshot: s.Snapshot()}
		for _, server := range f.Servers {
			if server.State == health.Down {
				f.ServersDown++
			}
		}
		for _, nsdb := range f.NSDBs {
			if metrics.NSDBHealth(nsdb) == health.Down {
				f.NSDBsDown++
			}
		}
		status = http.StatusOK
		if f.View, err = fill(r, f.Snapshot); err != nil {
			f.Error, status = err.Error(), statusOf(err)
		}
		return status, s.templates.ExecuteTemplate(body, title, f)
	}
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), pageTimeout)
		defer cancel()
		select {
		case s.rendering <- struct{}{}:
		case <-ctx.Done():
			http.Error(w, "the status page is busy; try again", http.StatusServiceUnavailable)
			return
		}
		var body bytes.Buffer
		status, err := func() (int, error) {
			defer func() { <-s.rendering }() // before the write, which a slow reader can hold up
			return render(r.WithContext(ctx), &body)
		}()
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.WriteHeader(status)
		_, _ = body.WriteTo(w) // the reader has gone
	}
}

// visible returns text as it is, or quoted if it holds anything that a browser would hide
// or act on, such as a change of writing direction.
func visible(value any) string {
	text := fmt.Sprint(value)
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsGraphic(r) }) {
		return text
	}
	return strconv.QuoteToGraphic(text)
}

func groupDigits(count any) string {
	digits := fmt.Sprint(count)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func ago(t time.Time) string {
	switch d := time.Since(t); {
	case t.IsZero():
		return "–"
	case d < 2*time.Minute:
		return fmt.Sprintf("%d s ago", int(d.Seconds()))
	case d < 2*time.Hour:
		return fmt.Sprintf("%d min ago", int(d.Minutes()))
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h ago", int(d.Hours()))
	default:
		return fmt.Sprintf("%d days ago", int(d.Hours()/24))
	}
}

// link returns the address of a page, given keys and values by turns. Empty values are left out.
func link(page string, pairs ...string) string {
	query := url.Values{}
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	return strings.TrimSuffix("./"+page+"?"+query.Encode(), "?")
}

type crumb struct{ Name, Path string }

// crumbs returns each directory on the way to path, without the root.
func crumbs(path pathname.Path) (all []crumb) {
	at := ""
	for name := range path.All() {
		at += "/" + name
		all = append(all, crumb{name, at})
	}
	return all
}
