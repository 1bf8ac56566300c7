package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// askTimeout is how long a member may take over a small request before another
	// is tried. etcd's default election takes one to two seconds.
	askTimeout = 2 * time.Second
	// bulkTimeout is the same for a page of records.
	bulkTimeout = 30 * time.Second
	retryPause  = 100 * time.Millisecond
	// maxReplyBytes bounds a message from etcd.
	maxReplyBytes = 64 << 20
)

// member is a connection to one etcd server.
//
// It uses etcd's gRPC API without clientv3. That client spreads calls over all
// members, cut off or not, and resumes a watch by itself even if the cluster has
// been restored or replaced meanwhile. We must notice both.
type member struct {
	address string
	conn    *grpc.ClientConn
	kv      pb.KVClient
}

type cluster []*member

var errFull = fmt.Errorf("%w: etcd is over its quota; compact and defragment it, and disarm its alarm", store.ErrNoSpace)

func dial(cfg Config) (c cluster, err error) {
	creds := insecure.NewCredentials()
	if cfg.TLS != nil {
		creds = credentials.NewTLS(cfg.TLS)
	}
	for _, address := range cfg.Members {
		conn, err := grpc.NewClient("passthrough:///"+address, append(loginOptions(cfg),
			grpc.WithTransportCredentials(creds),
			grpc.WithNoProxy(),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)),
			grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 10 * time.Second}),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: retryPause, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
				MinConnectTimeout: 5 * time.Second,
			}))...)
		if err != nil {
			c.close()
			return nil, fmt.Errorf("etcd member %s: %w", address, err)
		}
		c = append(c, &member{address, conn, pb.NewKVClient(conn)})
	}
	return c, nil
}

func (c cluster) close() {
	for _, m := range c {
		_ = m.conn.Close()
	}
}

// reach reads key through all members, and returns the first that answers. Reads
// are linearizable, so that member is part of a quorum.
func (c cluster) reach(ctx context.Context, key []byte) (*member, *pb.RangeResponse, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		from  *member
		reply *pb.RangeResponse
		err   error
	}
	answers := make(chan answer, len(c))
	for _, m := range c {
		go func() {
			reply, err := m.get(ctx, key, 0)
			answers <- answer{m, reply, err}
		}()
	}
	var reasons []string
	for range c {
		a := <-answers
		if a.err == nil {
			return a.from, a.reply, nil
		}
		reasons = append(reasons, a.from.explain(a.err).Error())
	}
	return nil, nil, fmt.Errorf("no etcd member answers for a quorum (%s)", strings.Join(reasons, "; "))
}

// withLeader makes a member that has no leader refuse calls and end watches.
func withLeader(ctx context.Context) context.Context {
	return metadata.AppendToOutgoingContext(ctx, rpctypes.MetadataRequireLeaderKey, rpctypes.MetadataHasLeader)
}

// get reads a key at a revision, or with 0, as it is now.
func (m *member) get(ctx context.Context, key []byte, revision int64) (*pb.RangeResponse, error) {
	return m.scan(ctx, askTimeout, &pb.RangeRequest{Key: key, Revision: revision})
}

func (m *member) scan(ctx context.Context, limit time.Duration, r *pb.RangeRequest) (*pb.RangeResponse, error) {
	ctx, cancel := context.WithTimeout(withLeader(ctx), limit)
	defer cancel()
	return m.kv.Range(ctx, r)
}

func (m *member) txn(ctx context.Context, limit time.Duration, r *pb.TxnRequest) (*pb.TxnResponse, error) {
	ctx, cancel := context.WithTimeout(withLeader(ctx), limit)
	defer cancel()
	return m.kv.Txn(ctx, r)
}

func (m *member) explain(err error) error {
	if status.Code(err) == codes.DeadlineExceeded {
		return fmt.Errorf("%s: no answer in time", m.address)
	}
	hint := ""
	if is(err, rpctypes.ErrAuthFailed) || is(err, rpctypes.ErrUserEmpty) || is(err, rpctypes.ErrPermissionDenied) {
		hint = " (check etcd-user and etcd-password-file, and that the user's role may read and write etcd-prefix)"
	}
	return fmt.Errorf("%s: %s%s", m.address, status.Convert(err).Message(), hint)
}

func is(err, etcdError error) bool { return errors.Is(rpctypes.Error(err), etcdError) }

// refusal returns the store's error if etcd has refused a request for good, and nil
// if another try may do better.
func (m *member) refusal(err error) error {
	switch {
	case is(err, rpctypes.ErrNoSpace):
		return errFull
	case is(err, rpctypes.ErrTooManyOps), is(err, rpctypes.ErrRequestTooLarge),
		status.Code(err) == codes.ResourceExhausted && !is(err, rpctypes.ErrTooManyRequests):
		return fmt.Errorf("%w: %w; etcd's limits must be at least its defaults", store.ErrTooLarge, m.explain(err))
	case status.Code(err) == codes.PermissionDenied, status.Code(err) == codes.InvalidArgument:
		return fmt.Errorf("%w: %w", store.ErrUnavailable, m.explain(err))
	}
	return nil
}

// pause waits, and reports whether ctx is still good.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
