package control

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"time"

	"github.com/fedgate/fedgate/internal/rpc/connlimit"
)

// The times that callers have, other than on the owner's socket. An answer may take as long as its work does.
const (
	// headerTimeout also covers the TLS handshake, and all of a request whose caller is unknown.
	headerTimeout = 10 * time.Second
	bodyTimeout   = 10 * time.Minute
	// writeTimeout is for each part of an answer.
	writeTimeout = 30 * time.Second
	idleTimeout  = time.Minute
)

// serveBounded serves a caller who is known. Only one with a grant gets the time for a large request.
func (s *Server) serveBounded(w http.ResponseWriter, r *http.Request) {
	if s.manager.Allow(r.Context(), readAnywhere) != nil {
		w.Header().Set("Connection", "close")
	} else if r.ContentLength != 0 { // net/http lifts the deadline at the end of a body
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout))
	}
	s.mux.ServeHTTP(w, r)
}

// impatient is a listener whose connections fail once a write has waited for writeTimeout.
type impatient struct{ net.Listener }

func (l impatient) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return impatientConn{conn}, nil
}

type impatientConn struct{ net.Conn }

type placeKey struct{}

// withPlace is the ConnContext of the remote API.
func withPlace(ctx context.Context, conn net.Conn) context.Context {
	if limited, ok := conn.(*tls.Conn).NetConn().(impatientConn).Conn.(*connlimit.Conn); ok {
		return context.WithValue(ctx, placeKey{}, limited.Place)
	}
	return ctx
}

// register keeps a connection with a login from being closed for a newcomer.
func register(r *http.Request) {
	if place, ok := r.Context().Value(placeKey{}).(*connlimit.Place); ok {
		place.Register()
	}
}

func (c impatientConn) Write(data []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(writeTimeout)) // or else the write fails too
	return c.Conn.Write(data)
}
