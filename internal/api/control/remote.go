package control

import (
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// KerberosService is the first part of the principal of the API (RFC 4559 4.1).
const KerberosService = "HTTP"

// maxHeaderBytes has room for the largest ticket, in base64, and for a URL of the status page.
const maxHeaderBytes = 2 * gss.MaxContextToken

var errNoLogin = errors.New("log in: set FEDGATE_TOKEN, or if the gateway has a key for " + KerberosService + "/HOST, run kinit")

// Remote is what the API needs on the network.
type Remote struct {
	Certificate func(*tls.ClientHelloInfo) (*tls.Certificate, error)
	// Kerberos is nil without a keytab.
	Kerberos *gss.Acceptor
	// Page answers GET for those who may read the root.
	Page http.Handler
}

type remote struct {
	*Server
	Remote
	failures *failures
}

// ServeRemote answers over TLS on l until Shutdown.
func (s *Server) ServeRemote(l net.Listener, cfg Remote) error {
	s.remote.Handler, s.remote.ConnContext = remote{s, cfg, newFailures()}, withPlace
	// With HTTP/1.1 alone, the limit on connections is one on calls too.
	return serveOn(s.remote, tls.NewListener(impatient{l}, &tls.Config{GetCertificate: cfg.Certificate, NextProtos: []string{"http/1.1"}}))
}

func (s remote) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	r, ok := s.logIn(w, r)
	switch {
	case !ok:
	case new(http.CrossOriginProtection).Check(r) != nil: // a browser logs in by itself, for any site's form
		writeError(w, s.refuse(r, "", failure.Newf(failure.Forbidden, "a page of another site may not call the gateway")))
	case !isForPage(r):
		s.serveBounded(w, r)
	default:
		if err := s.manager.Allow(r.Context(), readAll); err != nil {
			http.Error(w, s.refuse(r, "", err).Message, http.StatusForbidden)
			return
		}
		s.Page.ServeHTTP(w, r)
	}
}

func isForPage(r *http.Request) bool {
	return r.Method == http.MethodGet || r.Method == http.MethodHead
}

// logIn returns r as a call by whoever it proves. If that is nobody, it has answered.
func (s remote) logIn(w http.ResponseWriter, r *http.Request) (_ *http.Request, ok bool) {
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	c, status := caller{from: r.RemoteAddr, host: from.Addr().String()}, http.StatusUnauthorized
	var err error
	if s.failures.tooMany(from.Addr(), time.Now()) {
		w.Header().Set("Retry-After", fmt.Sprint(failureInterval.Seconds()))
		status, err = http.StatusTooManyRequests, errTooManyFailures
	} else {
		c.Author, err = s.identify(w, r)
	}
	if c.Via = "api"; err == nil {
		register(r)
		return c.as(r), true
	}
	if !errors.Is(err, errNoLogin) { // that is how a client learns the schemes
		c.from = c.host
		s.audit.Stranger(auditCall(c.as(r), ""), string(failure.Forbidden), err.Error())
	}
	if status == http.StatusUnauthorized {
		if s.challenge(w.Header(), r); !errors.Is(err, errNoLogin) {
			s.failures.add(from.Addr(), time.Now())
		}
	}
	w.Header().Set("Connection", "close")
	writeJSON(w, status, frame[None]{Error: failure.Newf(failure.Forbidden, "%v", err)})
	return r, false
}

func (s remote) challenge(h http.Header, r *http.Request) {
	if s.Kerberos != nil {
		h.Add("WWW-Authenticate", "Negotiate")
	}
	if isForPage(r) {
		h.Add("WWW-Authenticate", `Basic realm="fedgate: any name, and a token as the password"`)
	}
	h.Add("WWW-Authenticate", `Bearer realm="fedgate"`)
}

// identify never quotes the header, which may be a secret in the wrong place.
func (s remote) identify(w http.ResponseWriter, r *http.Request) (namespace.Author, error) {
	scheme, proof, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	_, password, basic := r.BasicAuth()
	switch {
	case scheme == "":
		return namespace.Author{}, errNoLogin
	case strings.EqualFold(scheme, "Bearer"):
		return s.manager.TokenHolder(strings.TrimSpace(proof))
	case basic && isForPage(r):
		return s.manager.TokenHolder(password)
	case !strings.EqualFold(scheme, "Negotiate"):
		return namespace.Author{}, errors.New("the gateway takes only the schemes Bearer and Negotiate")
	case s.Kerberos == nil:
		return namespace.Author{}, errors.New("the gateway has no keytab; log in with a token, in FEDGATE_TOKEN")
	}
	token, _ := base64.StdEncoding.DecodeString(proof) // Negotiate refuses what is left
	context, reply, err := s.Kerberos.Negotiate(token)
	if err != nil {
		return namespace.Author{}, fmt.Errorf("the gateway does not accept the ticket: %w", err)
	}
	if len(reply) > 0 {
		w.Header().Set("WWW-Authenticate", "Negotiate "+base64.StdEncoding.EncodeToString(reply))
	}
	return s.manager.Principal(context.Peer()), nil
}
