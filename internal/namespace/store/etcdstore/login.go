package etcdstore

import (
	"context"
	"strings"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/singleflight"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const (
	loginTimeout = 10 * time.Second
	// loginPause spaces out logins with a wrong password, each of which costs etcd a bcrypt.
	loginPause = time.Second
)

// login puts a token on the calls to one member, and gets another when that is refused.
type login struct {
	user     string
	password func() (string, error)
	flight   singleflight.Group
	last     atomic.Pointer[ticket]
}

// ticket is the outcome of a login. It has neither token nor error while etcd asks for none.
type ticket struct {
	token string
	err   error
	// password was tried at that time.
	password string
	at       time.Time
}

func loginOptions(cfg Config) []grpc.DialOption {
	if cfg.User == "" {
		return nil
	}
	l := &login{user: cfg.User, password: cfg.Password}
	return []grpc.DialOption{grpc.WithUnaryInterceptor(l.call), grpc.WithStreamInterceptor(l.stream)}
}

// call may send a request twice, since etcd has not acted on one whose token it refused.
func (l *login) call(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) (err error) {
	if _, ok := request.(*pb.AuthenticateRequest); ok {
		return invoke(ctx, method, request, reply, conn, options...)
	}
	for range 2 {
		t := l.ticket(ctx, conn)
		if t.err != nil {
			return t.err
		} else if err = invoke(t.on(ctx), method, request, reply, conn, options...); !t.isSpent(err) {
			break
		}
		l.last.CompareAndSwap(t, nil)
	}
	return err
}

// stream renews no token. A stream that is refused is opened again after a call, which does.
func (l *login) stream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	t := l.ticket(ctx, conn)
	if t.err != nil {
		return nil, t.err
	}
	return open(t.on(ctx), desc, conn, method, options...)
}

func (l *login) ticket(ctx context.Context, conn *grpc.ClientConn) *ticket {
	last := l.last.Load()
	if last != nil && last.err == nil {
		return last
	}
	password, err := l.password()
	if err != nil {
		return &ticket{err: err}
	} else if last != nil && last.password == password && time.Since(last.at) < loginPause {
		return last
	}
	// It outlives its caller, or on a busy member every login could be given up too early.
	done := l.flight.DoChan("", func() (any, error) {
		t := l.authenticate(context.WithoutCancel(ctx), conn, password)
		if t.err == nil || is(t.err, rpctypes.ErrAuthFailed) {
			l.last.Store(t)
		}
		return t, nil
	})
	select {
	case result := <-done:
		return result.Val.(*ticket)
	case <-ctx.Done():
		return &ticket{err: status.FromContextError(ctx.Err()).Err()}
	}
}

func (l *login) authenticate(ctx context.Context, conn *grpc.ClientConn, password string) *ticket {
	ctx, cancel := context.WithTimeout(ctx, loginTimeout)
	defer cancel()
	reply, err := pb.NewAuthClient(conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: l.user, Password: password})
	if is(err, rpctypes.ErrAuthNotEnabled) { // so that the gateways can be set up before etcd is
		err = nil
	}
	return &ticket{reply.GetToken(), err, password, time.Now()}
}

func (t *ticket) on(ctx context.Context) context.Context {
	if t.token == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, t.token)
}

// isSpent reports whether a new login may mend err.
func (t *ticket) isSpent(err error) bool {
	return err != nil && (is(err, rpctypes.ErrInvalidAuthToken) || is(err, rpctypes.ErrUserEmpty) || is(err, rpctypes.ErrAuthOldRevision) ||
		strings.Contains(err.Error(), "revision in header is old") || // ErrAuthOldRevision, as etcd 3.4 words it
		t.token == "" && is(err, rpctypes.ErrPermissionDenied)) // etcd went by the client certificate
}
