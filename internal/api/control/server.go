package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/net/netutil"

	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/failure"
)

const (
	// maxRequestBytes leaves room for a whole large namespace in one request.
	maxRequestBytes = 1 << 30
	maxConnections  = 256
	headerTimeout   = 10 * time.Second
	idleTimeout     = time.Minute
)

// Server answers the control API.
type Server struct {
	audit *audit.Log
	mux   *http.ServeMux
	http  *http.Server
	// stopping ends when Shutdown begins.
	stopping context.Context
}

// NewServer returns a server with no routes.
func NewServer(auditLog *audit.Log, log *zap.Logger) *Server {
	stopping, stop := context.WithCancel(context.Background())
	s := &Server{audit: auditLog, mux: http.NewServeMux(), stopping: stopping}
	s.mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		writeError(w, failure.Newf(failure.Refused, "the gateway has no route %s %q; it may be older than this program", r.Method, r.URL.Path))
	})
	s.http = &http.Server{
		Handler:           http.HandlerFunc(s.serveOwner),
		ConnContext:       withCaller,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		ErrorLog:          zap.NewStdLog(log),
	}
	s.http.RegisterOnShutdown(stop)
	return s
}

// Listen makes the socket. The caller has locked the state directory, so any
// socket that is there was left by a gateway that died.
func Listen(stateDir string) (net.Listener, error) {
	path := filepath.Join(stateDir, SocketName)
	if err := os.Remove(path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	var l *net.UnixListener
	err := withSocketPath(stateDir, func(short string) (err error) {
		l, err = net.ListenUnix("unix", &net.UnixAddr{Name: short, Net: "unix"})
		return err
	})
	if err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false)
	listener := socket{netutil.LimitListener(callerListener{l}, maxConnections), path}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

type socket struct {
	net.Listener
	path string
}

func (s socket) Close() error {
	_ = os.Remove(s.path)
	return s.Listener.Close()
}

// Serve answers on l, which comes from Listen, until Shutdown.
func (s *Server) Serve(l net.Listener) error {
	if err := s.http.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Shutdown lets calls in flight finish, and cuts them off when ctx ends.
func (s *Server) Shutdown(ctx context.Context) error {
	return errors.Join(s.http.Shutdown(ctx), s.http.Close())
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

// serveOwner asks the kernel who is calling. The socket's mode says the same, but
// only from just after it was made.
func (s *Server) serveOwner(w http.ResponseWriter, r *http.Request) {
	if caller, ok := CallerOf(r.Context()); !ok || caller.UID != 0 && int(caller.UID) != os.Geteuid() {
		refusal := failure.Newf(failure.Forbidden, "only root and the gateway's own user may use its control socket")
		s.audit.Refused(auditCall(r, strings.TrimPrefix(r.URL.Path, "/v1/"), ""), string(refusal.Code), refusal.Message)
		writeError(w, refusal)
		return
	}
	s.mux.ServeHTTP(w, r)
}

// Handle serves a route with f.
func Handle[Request, Response any](s *Server, route Route[Request, Response], f func(context.Context, Request) (Response, error)) {
	s.mux.HandleFunc("POST /v1/"+route.Name, func(w http.ResponseWriter, r *http.Request) {
		var response Response
		failed := serve(s, w, r, route.Name, route.Changes, func(ctx context.Context, request Request, _ *audit.Change) (err error) {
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
	s.mux.HandleFunc("POST /v1/"+route.Name, func(w http.ResponseWriter, r *http.Request) {
		out, started := newLineWriter(w), false
		defer out.close()
		failed := serve(s, w, r, route.Name, route.Changes, func(ctx context.Context, request Request, change *audit.Change) error {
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
func readRequest[Request any](w http.ResponseWriter, r *http.Request, seen io.Writer) (request Request, err error) {
	if r.ContentLength == 0 {
		return request, nil
	}
	d := json.NewDecoder(io.TeeReader(http.MaxBytesReader(w, r.Body, maxRequestBytes), seen))
	d.DisallowUnknownFields()
	if err := d.Decode(&request); err != nil {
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
