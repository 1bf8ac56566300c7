package adminrpc

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/connlimit"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// Administrators are few, so these are far below the limits for NFS.
const (
	bufferBudget           = 32 << 20
	bufferBudgetPerAddress = 8 << 20
	// maxResults leaves room in a record for the RPC header and for RPCSEC_GSS.
	maxResults = oncrpc.MaxRecord - 1024
)

// ErrServerClosed is what Serve returns after Shutdown or Close.
var ErrServerClosed = oncrpc.ErrServerClosed

// Backend carries out the procedures, as RFC 7533 5.2 to 5.9 describe them. Both
// types of path reach it as a Path. Its methods are called concurrently and may
// wait; ctx ends when the caller's connection does.
//
// A method fails with a Status or an *Error, which may be wrapped. Any other error,
// and a status that is not on the procedure's list, is sent as ErrServerFault, except
// that ErrNoSpace and ErrReadOnly become ErrIO.
type Backend interface {
	CreateJunction(ctx context.Context, path Path, fsn FSN) error
	DeleteJunction(ctx context.Context, path Path) error
	LookupJunction(ctx context.Context, path Path, resolve Resolve) (Lookup, error)
	CreateReplication(ctx context.Context, path Path, fsn FSN) error
	DeleteReplication(ctx context.Context, path Path) error
	LookupReplication(ctx context.Context, path Path, resolve Resolve) (Lookup, error)
	SetNSDBParams(ctx context.Context, name NSDBName, params NSDBParams) error
	// GetNSDBParams serves FEDFS_GET_LIMITED_NSDB_PARAMS too.
	GetNSDBParams(ctx context.Context, name NSDBName) (NSDBParams, error)
}

// Access is what a procedure asks of its caller. Each level is above the one before.
type Access int

// The levels of access.
const (
	AccessLook   Access = iota + 1 // the look-ups, and an NSDB's type of security
	AccessParams                   // an NSDB's full parameters
	AccessChange
)

// Call describes a call that has not been carried out yet. It holds nothing of
// AUTH_SYS, in which anyone can claim to be anyone.
type Call struct {
	// Procedure is a name such as "FEDFS_CREATE_JUNCTION".
	Procedure string
	// Arguments is text for a log. It is empty if they are not valid.
	Arguments string
	Needs     Access

	// Remote and Local are the two ends of the connection.
	Remote, Local netip.AddrPort
	// Principal is the name@REALM that Kerberos proved, or empty.
	Principal string
	// Protected says that the arguments came with integrity or privacy.
	Protected bool
}

// ServerConfig sets up a Server.
type ServerConfig struct {
	Backend Backend
	// Admit decides on every call but FEDFS_NULL, and refuses one with an error such as
	// ErrAccess. If it returns a function, that is given the outcome, nil or an *Error,
	// before the reply is sent. With a nil Admit, all are refused.
	Admit func(Call) (done func(error), err error)
	// AdmitContext, if it is set, takes the place of Admit. It also returns the context for the
	// Backend, which can thus learn who is calling.
	AdmitContext func(context.Context, Call) (_ context.Context, done func(error), err error)
	// Keytab is the file with the Kerberos keys of fedfs-admin/HOST. It may be replaced
	// while the server runs. If it is empty, the server does not accept RPCSEC_GSS.
	Keytab string
	// MaxGSSContexts bounds the Kerberos contexts that are held. Zero means a default.
	MaxGSSContexts int
	// Allow lists the networks that may connect. If it is empty, all may.
	Allow []netip.Prefix
	// Logger hears of the server's own faults. Nil means no log.
	Logger *zap.Logger
}

// Server answers the protocol on any number of listeners. It takes 1,024 connections
// and as many calls, or a sixteenth of the process's limit on open files if that is less.
type Server struct {
	backend  Backend
	admit    func(context.Context, Call) (context.Context, func(error), error)
	log      *zap.Logger
	rpc      *oncrpc.Server
	kerberos *rpcsecgss.Server // nil without a keytab
}

// NewServer returns a server that does nothing until Serve.
func NewServer(cfg ServerConfig) (*Server, error) {
	if cfg.Backend == nil {
		return nil, errors.New("adminrpc: a server needs a Backend")
	}
	s := &Server{backend: cfg.Backend, admit: cfg.AdmitContext, log: cmp.Or(cfg.Logger, zap.NewNop())}
	if s.admit == nil {
		s.admit = func(ctx context.Context, call Call) (_ context.Context, done func(error), err error) {
			if err = ErrAccess; cfg.Admit != nil {
				done, err = cfg.Admit(call)
			}
			return ctx, done, err
		}
	}
	authenticators := map[oncrpc.Flavor]oncrpc.Authenticator{}
	if cfg.Keytab != "" {
		kerberos, err := rpcsecgss.NewServer(rpcsecgss.ServerConfig{
			Keytab: cfg.Keytab, Service: kerberosService, MaxContexts: cfg.MaxGSSContexts, Logger: s.log,
		})
		if err != nil {
			return nil, err
		}
		s.kerberos, authenticators[oncrpc.FlavorGSS] = kerberos, kerberos
	}
	connections := connlimit.OfProcess().Admin
	s.rpc = oncrpc.NewServer(oncrpc.ServerConfig{
		Authenticators: authenticators,
		Programs:       []oncrpc.Program{{Number: Program, Version: Version, Handler: oncrpc.HandlerFunc(s.serve)}},
		Allow:          cfg.Allow,
		Logger:         s.log,
		Limits: oncrpc.Limits{
			MaxConns: connections, MaxConnsPerAddr: connlimit.PerAddress(connections),
			// As many calls as connections, since Admit and the Backend may open a file for each.
			MaxDetached: connections, MaxDetachedPerAddr: connlimit.PerAddress(connections),
			BufferBudget: bufferBudget, BufferBudgetPerAddr: bufferBudgetPerAddress,
		},
	})
	return s, nil
}

// KerberosState has the counters of RPCSEC_GSS, and what is wrong with the keytab.
type KerberosState = gss.State

// Kerberos reads the keytab. It returns nil if the server has none.
func (s *Server) Kerberos() *KerberosState { return s.kerberos.State() }

// Serve accepts connections until l fails or the server stops, and closes l.
func (s *Server) Serve(l net.Listener) error { return s.rpc.Serve(l) }

// Shutdown stops taking calls, and waits until those under way have been answered
// or ctx ends.
func (s *Server) Shutdown(ctx context.Context) error { return s.rpc.Shutdown(ctx) }

// Close closes all listeners and connections, and waits for the Backend's methods to return.
func (s *Server) Close() error { return s.rpc.Close() }

func (s *Server) serve(c *oncrpc.Call) error {
	proc := procedure(c.Proc)
	switch {
	case proc == procNull:
		return nil
	case proc > procLookupReplication:
		return oncrpc.ErrProcUnavail
	}
	ctx, ok := c.Detach()
	if !ok {
		encodeResults(&c.Reply, proc, results{}, &Error{Status: ErrDelay})
		return nil
	}
	args, invalid := decodeArguments(&c.Args, proc)
	call := describeCall(c)
	if invalid == nil {
		call.Arguments = args.describe(proc)
	}
	ctx, done, err := s.admit(ctx, call)
	if err == nil {
		c.Conn().Register()
	}
	var r results
	if err = cmp.Or(err, invalid); err == nil {
		r, err = s.carryOut(ctx, proc, args)
	}
	failure := reply(c, r, listedError(proc, err))
	if failure != nil && failure.Status == ErrServerFault {
		s.log.Error("call failed", zap.String("procedure", call.Procedure), zap.Error(failure))
	}
	switch {
	case done == nil:
	case failure == nil:
		done(nil)
	default:
		done(failure)
	}
	return nil
}

func describeCall(c *oncrpc.Call) Call {
	return Call{
		Procedure: procedures[c.Proc].name,
		Needs:     procedures[c.Proc].needs,
		Remote:    c.Conn().RemoteAddr(),
		Local:     c.Conn().LocalAddr(),
		Principal: c.Principal().Name,
		Protected: c.Protection() >= oncrpc.Integrity,
	}
}

// reply writes the results, and returns the failure that they tell of.
func reply(c *oncrpc.Call, r results, failure *Error) *Error {
	start := c.Reply.Len()
	encodeResults(&c.Reply, procedure(c.Proc), r, failure)
	if size := c.Reply.Len() - start; size > maxResults {
		failure = refusal(ErrServerFault, "the results have %d bytes, and the limit is %d", size, maxResults)
		c.Reply.Truncate(start)
		encodeResults(&c.Reply, procedure(c.Proc), results{}, failure)
	}
	return failure
}

func (s *Server) carryOut(ctx context.Context, proc procedure, a arguments) (r results, err error) {
	switch proc {
	case procCreateJunction:
		err = s.backend.CreateJunction(ctx, a.path, a.fsn)
	case procDeleteJunction:
		err = s.backend.DeleteJunction(ctx, a.path)
	case procLookupJunction:
		r.lookup, err = lookUp(ctx, s.backend.LookupJunction, a)
	case procCreateReplication:
		err = s.backend.CreateReplication(ctx, a.path, a.fsn)
	case procDeleteReplication:
		err = s.backend.DeleteReplication(ctx, a.path)
	case procLookupReplication:
		r.lookup, err = lookUp(ctx, s.backend.LookupReplication, a)
	case procSetNSDBParams:
		err = s.backend.SetNSDBParams(ctx, a.nsdb, a.params)
	case procGetNSDBParams, procGetLimitedNSDBParams:
		r.params, err = s.backend.GetNSDBParams(ctx, a.nsdb)
	}
	return r, err
}

func lookUp(ctx context.Context, find func(context.Context, Path, Resolve) (Lookup, error), a arguments) (Lookup, error) {
	if a.resolve <= ResolveNSDB {
		return find(ctx, a.path, a.resolve)
	}
	// The resolve type counts only if the junction exists (RFC 7533 5.4.2).
	if _, err := find(ctx, a.path, ResolveNone); err != nil {
		return Lookup{}, err
	}
	return Lookup{}, refusal(ErrInval, "resolve type %d", uint32(a.resolve))
}
