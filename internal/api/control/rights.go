package control

import (
	"context"
	"net/http"
	"reflect"
	"strings"

	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// The rules of the routes.
var (
	readThere     = manage.Rule{Role: namespace.Reader, Where: manage.AtPaths}
	writeThere    = manage.Rule{Role: namespace.Writer, Where: manage.AtPaths}
	adminThere    = manage.Rule{Role: namespace.Admin, Where: manage.AtPaths}
	readAll       = manage.Rule{Role: namespace.Reader, Where: manage.OnRoot}
	adminAll      = manage.Rule{Role: namespace.Admin, Where: manage.OnRoot}
	anyone        = manage.Rule{Role: namespace.NoRole, Where: manage.Anywhere}
	readAnywhere  = manage.Rule{Role: namespace.Reader, Where: manage.Anywhere}
	writeAnywhere = manage.Rule{Role: namespace.Writer, Where: manage.Anywhere}
)

// The most bytes of a request.
const (
	maxRequestBytes = 1 << 20
	// maxManifestBytes is for a request that has a manifest.
	maxManifestBytes = 64 << 20
	// maxAdminBytes, for admins of the root, leaves room for a whole large namespace.
	maxAdminBytes = 1 << 30
)

// Endpoint describes a route that is served. The types are nil for a backup as it is.
type Endpoint struct {
	Name              string
	Changes, Stream   bool
	Needs             manage.Rule
	Request, Response reflect.Type
}

// Endpoints returns the routes, in the order in which they were added.
func (s *Server) Endpoints() []Endpoint { return s.endpoints }

// handle is the only way to add a route. It refuses a caller whom no request could get past the rule.
func (s *Server) handle(e Endpoint, serve http.HandlerFunc) {
	s.endpoints = append(s.endpoints, e)
	s.mux.HandleFunc("POST /v1/"+e.Name, func(w http.ResponseWriter, r *http.Request) {
		if err := s.manager.Allow(r.Context(), e.Needs); err != nil {
			writeError(w, s.refuse(r, "", err))
			return
		}
		serve(w, r)
	})
}

// refuse audits a refusal. One who has no grant at all may be any user, and so may call without end.
func (s *Server) refuse(r *http.Request, request string, err error) *failure.Error {
	refusal, call := failure.Of(err), auditCall(r, request)
	if s.manager.Allow(r.Context(), readAnywhere) == nil {
		s.audit.Refused(call, string(refusal.Code), refusal.Message)
	} else {
		call.From = callerOf(r.Context()).host
		s.audit.Stranger(call, string(refusal.Code), refusal.Message)
	}
	return refusal
}

// withPaths is a request that does not have its paths as fields.
type withPaths interface{ Paths() []pathname.Path }

// pathsOf returns a request's own fields that are paths, so that a new one cannot be overlooked.
// A request with none is about the root.
func pathsOf[Request any](request Request) (paths []pathname.Path) {
	if own, ok := any(request).(withPaths); ok {
		paths = own.Paths()
	} else if v := reflect.ValueOf(request); v.Kind() == reflect.Struct {
		for _, field := range v.Fields() {
			if field.Type() == reflect.TypeFor[pathname.Path]() {
				paths = append(paths, field.Interface().(pathname.Path))
			}
		}
	}
	if len(paths) == 0 {
		return []pathname.Path{{}}
	}
	return paths
}

func requestLimit[Request any](ctx context.Context, m *manage.Manager) int64 {
	if m.Allow(ctx, adminAll) == nil {
		return maxAdminBytes
	} else if reflect.TypeFor[Request]().Implements(reflect.TypeFor[withPaths]()) {
		return maxManifestBytes
	}
	return maxRequestBytes
}

// caller is what a way in has learnt. host is from without the port or the process.
type caller struct {
	namespace.Author
	from, host string
}

type callerKey struct{}

func callerOf(ctx context.Context) caller {
	c, _ := ctx.Value(callerKey{}).(caller)
	return c
}

// as returns r as a call by c.
func (c caller) as(r *http.Request) *http.Request {
	c.What = strings.ReplaceAll(routeOf(r), "/", " ")
	return r.WithContext(manage.WithAuthor(context.WithValue(r.Context(), callerKey{}, c), c.Author))
}

func routeOf(r *http.Request) string {
	const most = 64 // that of a refusal is whatever the caller asked for
	route := strings.TrimPrefix(r.URL.Path, "/v1/")
	return route[:min(len(route), most)]
}

func auditCall(r *http.Request, request string) audit.Call {
	c := callerOf(r.Context())
	return audit.Call{Via: c.Via, Who: c.Who, Person: c.Person, From: c.from, Action: routeOf(r), Request: request}
}
