package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
)

// Server answers the control API.
type Server struct {
	audit     *audit.Log
	manager   *manage.Manager
	mux       *http.ServeMux
	endpoints []Endpoint
	// The ways in.
	owner, users, remote *http.Server
	// stopping ends when Shutdown begins.
	stopping context.Context
	stop     func()
}

// NewServer returns a server with no routes.
func NewServer(auditLog *audit.Log, log *zap.Logger) *Server {
	s := &Server{audit: auditLog, mux: http.NewServeMux()}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		writeError(w, failure.Newf(failure.Refused, "the gateway has no route %s %q; it may be older than this program", r.Method, r.URL.Path))
	})
	server := func(handler http.HandlerFunc, readTimeout time.Duration) *http.Server {
		return &http.Server{
			Handler: handler, ConnContext: withProcess, MaxHeaderBytes: maxHeaderBytes, ErrorLog: stdlog.New(httpLog{log}, "", 0),
			ReadHeaderTimeout: headerTimeout, ReadTimeout: readTimeout, IdleTimeout: idleTimeout,
		}
	}
	s.owner, s.users, s.remote = server(s.serveOwner, 0), server(s.serveUser, headerTimeout), server(nil, headerTimeout)
	return s
}

// httpLog keeps failed handshakes, which anyone can cause, out of the ordinary log.
type httpLog struct{ *zap.Logger }

func (l httpLog) Write(line []byte) (int, error) {
	if text := strings.TrimSpace(string(line)); strings.Contains(text, "TLS handshake error") {
		l.Debug(text)
	} else {
		l.Info(text)
	}
	return len(line), nil
}

// Serve answers on l, which comes from Listen, until Shutdown.
func (s *Server) Serve(l net.Listener) error { return serveOn(s.owner, l) }

// ServeUsers answers on l, which comes from ListenForUsers, until Shutdown.
func (s *Server) ServeUsers(l net.Listener) error { return serveOn(s.users, impatient{l}) }

func serveOn(server *http.Server, l net.Listener) error {
	if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Shutdown lets calls in flight finish, and cuts them off when ctx ends.
func (s *Server) Shutdown(ctx context.Context) error {
	s.stop()
	var others sync.WaitGroup
	defer others.Wait()
	for _, server := range []*http.Server{s.users, s.remote} {
		others.Go(func() {
			_ = server.Shutdown(ctx) // a caller who dawdles is no fault of the gateway's
			_ = server.Close()
		})
	}
	return errors.Join(s.owner.Shutdown(ctx), s.owner.Close())
}

// untilShutdown is for a call that may take minutes, for which Shutdown would wait otherwise.
func (s *Server) untilShutdown(ctx context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	unhook := context.AfterFunc(s.stopping, func() { cancel(errors.New("the gateway is stopping")) })
	return ctx, func() {
		unhook()
		cancel(nil)
	}
}

// Handle serves a route with f.
func Handle[Request, Response any](s *Server, route Route[Request, Response], f func(context.Context, Request) (Response, error)) {
	e := Endpoint{route.Name, route.Changes, false, route.Needs, reflect.TypeFor[Request](), reflect.TypeFor[Response]()}
	s.handle(e, func(w http.ResponseWriter, r *http.Request) {
		var response Response
		failed := serve(s, w, r, e, func(ctx context.Context, request Request, _ *audit.Change) (err error) {
			response, err = f(ctx, request)
			return err
		})
		if failed != nil {
			writeError(w, failed)
			return
		}
		writeJSON(w, http.StatusOK, response)
	})
}

// HandleStream serves a stream with f, which calls send for each item and stops
// when that fails.
func HandleStream[Request, Item any](s *Server, route Stream[Request, Item], f func(ctx context.Context, request Request, send func(Item) error) error) {
	e := Endpoint{route.Name, route.Changes, true, route.Needs, reflect.TypeFor[Request](), reflect.TypeFor[Item]()}
	s.handle(e, func(w http.ResponseWriter, r *http.Request) {
		out, started := newLineWriter(w), false
		defer out.close()
		failed := serve(s, w, r, e, func(ctx context.Context, request Request, change *audit.Change) error {
			started = true
			w.Header().Set("Content-Type", "application/jsonl")
			return f(ctx, request, func(item Item) error { return cmp.Or(auditItem(change, item), out.write(frame[Item]{Item: &item})) })
		})
		if !started {
			writeError(w, failed)
			return
		}
		_ = out.write(frame[Item]{Error: failed, Done: failed == nil}) // the caller has gone
	})
}

// readRequest copies what it reads to seen.
func readRequest[Request any](w http.ResponseWriter, r *http.Request, limit int64, seen io.Writer) (request Request, err error) {
	if r.ContentLength == 0 {
		return request, nil
	}
	d := json.NewDecoder(io.TeeReader(http.MaxBytesReader(w, r.Body, limit), seen))
	d.DisallowUnknownFields()
	if err := d.Decode(&request); errors.As(err, new(*http.MaxBytesError)) {
		return request, fmt.Errorf("the request is %w of %d MiB", namespace.ErrLimit, limit>>20)
	} else if err != nil {
		return request, fmt.Errorf("bad request: %w", err)
	}
	return request, nil
}

func writeError(w http.ResponseWriter, e *failure.Error) {
	status := http.StatusBadRequest
	switch e.Code {
	case failure.NotFound:
		status = http.StatusNotFound
	case failure.Exists:
		status = http.StatusConflict
	case failure.Forbidden:
		status = http.StatusForbidden
	case failure.Unavailable:
		status = http.StatusServiceUnavailable
	}
	writeJSON(w, status, frame[None]{Error: e})
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the caller has gone
}
