package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/net/netutil"

	"github.com/fedgate/fedgate/internal/api/peer"
	"github.com/fedgate/fedgate/internal/failure"
)

const (
	// SocketName is the name of the socket in the state directory.
	SocketName = "control.sock"
	// SystemState is the state directory of the machine's own gateway.
	SystemState = "/var/lib/fedgate"
	// SystemSocket is its socket for other users.
	SystemSocket = "/run/fedgate/control.sock"

	maxConnections = 256
	// Any local user can connect to the second socket.
	maxUserConnections, maxConnectionsPerUser = 64, 16
)

// Listen makes the socket. The caller has locked the state directory, so any
// socket that is there was left by a gateway that died.
func Listen(stateDir string) (net.Listener, error) {
	return listen(filepath.Join(stateDir, SocketName), 0o600, maxConnections, maxConnections)
}

// ListenForUsers makes the socket that all local users may connect to, and its directory.
func ListenForUsers(path string) (net.Listener, error) {
	if err := os.Mkdir(filepath.Dir(path), 0o700); err == nil {
		_ = os.Chmod(filepath.Dir(path), 0o755) // whatever the umask
	} else if !errors.Is(err, os.ErrExist) {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("%s exists, and is not a socket", path)
	} else if conn, err := dialSocket(context.Background(), path); err == nil {
		return nil, errors.Join(fmt.Errorf("another program answers on %s", path), conn.Close())
	}
	return listen(path, 0o666, maxUserConnections, maxConnectionsPerUser)
}

func listen(path string, mode fs.FileMode, total, perUser int) (net.Listener, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	var l *net.UnixListener
	err := withShortPath(path, func(short string) (err error) {
		l, err = net.ListenUnix("unix", &net.UnixAddr{Name: short, Net: "unix"})
		return err
	})
	if err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false)
	listener := socket{netutil.LimitListener(peer.Listener(l, perUser), total), path}
	if err := os.Chmod(path, mode); err != nil {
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

func dialSocket(ctx context.Context, path string) (conn net.Conn, err error) {
	err = withShortPath(path, func(short string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", short)
		return err
	})
	return conn, err
}

// withShortPath calls use with a path to a socket that fits a Unix address, however deep its directory is.
func withShortPath(path string, use func(path string) error) error {
	const maxUnixPath = 107
	if len(path) <= maxUnixPath && path[0] != '@' {
		return use(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return use(filepath.Join("/proc/self/fd", strconv.Itoa(int(dir.Fd())), filepath.Base(path)))
}

type processKey struct{}

func withProcess(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, processKey{}, conn.RemoteAddr())
}

// asLocal returns r as a call by the process that the kernel names.
func asLocal(r *http.Request) (*http.Request, error) {
	p := r.Context().Value(processKey{}).(peer.Process)
	by, err := p.Author(r.Context())
	by.Via = "control"
	return caller{Author: by, from: fmt.Sprintf("pid %d", p.PID)}.as(r), err
}

// serveOwner asks the kernel who is calling. The socket's mode says the same, but
// only from just after it was made.
func (s *Server) serveOwner(w http.ResponseWriter, r *http.Request) {
	switch r, _ := asLocal(r); {
	case callerOf(r.Context()).Caller != nil:
		refusal := failure.Newf(failure.Forbidden, "only root and the gateway's own user may use its control socket")
		s.audit.Refused(auditCall(r, ""), string(refusal.Code), refusal.Message)
		writeError(w, refusal)
	case strings.HasPrefix(r.URL.Path, profilesPath):
		s.serveProfile(w, r)
	default:
		s.mux.ServeHTTP(w, r)
	}
}

func (s *Server) serveUser(w http.ResponseWriter, r *http.Request) {
	r, err := asLocal(r)
	if err != nil {
		writeError(w, failure.Newf(failure.Unavailable, "%v; nothing was changed", err))
		return
	}
	s.serveBounded(w, r)
}
