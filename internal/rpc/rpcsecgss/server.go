package rpcsecgss

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// DefaultContexts gives each of 20,000 clients one for the machine and four for users.
	DefaultContexts = 100_000
	// complaintInterval keeps strangers from filling the log.
	complaintInterval = time.Second
)

// ServerConfig sets up a Server.
type ServerConfig struct {
	// Keytab is a file, which may be replaced while the server runs.
	Keytab string
	// Service, such as "nfs", picks the keytab's principals SERVICE/HOST.
	Service string
	// MaxContexts limits the contexts; the default is 100,000. One principal, and one
	// address, may have a quarter of them.
	MaxContexts int
	Logger      *zap.Logger // may be nil
}

// Stats counts what a Server holds, and what it has turned away.
type Stats struct {
	Contexts int
	Refused  uint64 // requests for a context, and calls that were forged or altered
	Replayed uint64 // calls dropped for their sequence number
}

// Server is the oncrpc.Authenticator of oncrpc.FlavorGSS. It has no goroutines, and
// needs no closing. A call's Principal.Name is its client's NAME@REALM.
type Server struct {
	acceptor *gss.Acceptor
	contexts *table
	log      *zap.Logger

	refused, replayed atomic.Uint64
	quietUntil        atomic.Int64 // Unix nanoseconds
}

// NewServer fails if the keytab cannot be read.
func NewServer(cfg ServerConfig) (*Server, error) {
	acceptor, err := gss.NewAcceptor(gss.AcceptorConfig{Keytab: cfg.Keytab, Service: cfg.Service, Logger: cfg.Logger})
	if err != nil {
		return nil, err
	}
	limit := cmp.Or(max(cfg.MaxContexts, 0), DefaultContexts)
	return &Server{acceptor: acceptor, contexts: newTable(limit), log: cmp.Or(cfg.Logger, zap.NewNop())}, nil
}

// Stats returns the current counts.
func (s *Server) Stats() Stats {
	return Stats{Contexts: s.contexts.len(), Refused: s.refused.Load(), Replayed: s.replayed.Load()}
}

// State reads the keytab. It is nil for a nil Server.
func (s *Server) State() *gss.State {
	if s == nil {
		return nil
	}
	state, stats := s.acceptor.State(), s.Stats()
	state.Contexts, state.Refused, state.Replayed = stats.Contexts, stats.Refused, stats.Replayed
	return state
}

// Knows reports whether a context has this handle.
func (s *Server) Knows(handle []byte) bool { return s.contexts.find(handle) != nil }

// Authenticate implements oncrpc.Authenticator.
func (s *Server) Authenticate(req *oncrpc.AuthRequest, res *oncrpc.AuthResult) error {
	cred, err := parseCredential(req.Credential.Body)
	switch {
	case err != nil:
		return err
	case cred.proc != procData && req.Proc != nullProc:
		return oncrpc.AuthBadCred
	case cred.creates():
		return s.create(cred, req, res)
	}
	e, err := s.admit(cred, req)
	if err != nil {
		return err
	}
	res.Principal = oncrpc.Principal{Flavor: oncrpc.FlavorGSS, Name: e.context.Peer()}
	res.Protection = cred.protection
	res.Verifier = sign(e.context, word(cred.sequence))
	ch := channel{e.context, cred.sequence, cred.protection}
	if cred.protection != oncrpc.Unprotected {
		res.Wrap, res.WrapOverhead = ch.wrap, bodyOverhead
	}
	if cred.proc == procDestroy { // RFC 2203 5.4. libtirpc wraps its empty body, and Linux does not.
		s.contexts.remove(e)
		res.Answered = true
		return nil
	}
	if res.Args, err = ch.unwrap(req.Body); err != nil {
		s.complain(req, err, zap.String("principal", e.context.Peer()))
		return oncrpc.ErrGarbageArgs
	}
	return nil
}

// admit checks a call's header (RFC 2203 5.3.3.1 and 5.3.3.3). Only a call that is
// signed may change anything.
func (s *Server) admit(cred credential, req *oncrpc.AuthRequest) (*entry, error) {
	e := s.contexts.find(cred.handle)
	switch {
	case e == nil:
		return nil, oncrpc.AuthGSSCredProblem
	case !signed(e.context, req.Header, req.Verifier):
		s.complain(req, gss.ErrIntegrity)
		return nil, oncrpc.AuthGSSCredProblem
	case cred.sequence >= maxSequence || !time.Now().Before(e.context.Expires()):
		s.contexts.remove(e)
		return nil, oncrpc.AuthGSSCtxProblem
	case !e.window.admit(cred.sequence):
		s.replayed.Add(1)
		return nil, oncrpc.ErrDrop
	}
	e.used.Store(true)
	return e, nil
}

// create answers a request for a context (RFC 2203 5.2.3).
func (s *Server) create(cred credential, req *oncrpc.AuthRequest, res *oncrpc.AuthResult) error {
	d := xdr.NewDecoder(req.Body)
	token := d.Opaque(gss.MaxContextToken)
	switch {
	case cred.proc == procContinue: // Kerberos takes one round, so we never asked for it
		return oncrpc.AuthRejectedCred
	case len(cred.handle) > 0:
		return oncrpc.AuthBadCred
	case req.Verifier.Flavor != oncrpc.FlavorNone:
		return oncrpc.AuthBadVerf
	case d.Err() != nil:
		return oncrpc.ErrGarbageArgs
	}
	res.Answered = true
	context, reply, err := s.acceptor.Accept(token)
	if err != nil {
		s.complain(req, err)
		res.Results = failure(err).encode()
		return nil
	}
	e := s.contexts.add(context, req.Conn.RemoteAddr().Addr())
	res.Verifier = sign(context, word(windowSize))
	res.Results = initResult{handle: e.handle[:], major: majorComplete, window: windowSize, token: reply}.encode()
	return nil
}

func failure(err error) initResult {
	if refusal, ok := errors.AsType[*gss.Error](err); ok {
		return initResult{major: majorFailure, minor: minorBase + uint32(refusal.Code)}
	}
	return initResult{major: majorDefective}
}

// complain counts a refusal, and logs it unless one was logged a moment ago.
func (s *Server) complain(req *oncrpc.AuthRequest, err error, more ...zap.Field) {
	total := s.refused.Add(1)
	now, until := time.Now().UnixNano(), s.quietUntil.Load()
	if now >= until && s.quietUntil.CompareAndSwap(until, now+int64(complaintInterval)) {
		s.log.Warn("Kerberos authentication refused",
			append(more, zap.Stringer("peer", req.Conn.RemoteAddr()), zap.Error(err), zap.Uint64("total", total))...)
	}
}
