package health

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"syscall"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// maxReply is far above any answer to the probe.
	maxReply = 4096
	// minReply is a COMPOUND4res with no results: status, tag and count.
	minReply = 12
	nobody   = 65534
)

// ErrNotAsked marks a probe that failed on our side, and says nothing of the server.
var ErrNotAsked = errors.New("not probed")

// Probe asks a server for the type of its root, and returns nil if it is alive. It
// tries each of the server's addresses in turn, while ctx lasts.
func Probe(ctx context.Context, addrs []netip.Addr, port uint16) error {
	var failure error
	for _, addr := range addrs {
		err := explain(call(ctx, netip.AddrPortFrom(addr, port)))
		if err == nil {
			return nil
		}
		if failure == nil || errors.Is(failure, ErrNotAsked) {
			failure = err
		}
	}
	if failure == nil {
		return fmt.Errorf("%w: it has no address", ErrNotAsked)
	}
	return failure
}

// call sends a COMPOUND, since a server whose file systems hang may still answer NULL.
// It is of minor version 0, which leaves no state behind; a server without that
// version says so, which is an answer too. Each call has a new connection, as a
// newly referred client has.
func call(ctx context.Context, to netip.AddrPort) error {
	client, err := oncrpc.Dial(ctx, to.String(), oncrpc.ClientConfig{
		Program: nfsproto.Program, Version: nfsproto.Version, MaxReply: maxReply,
		Auth: oncrpc.AuthSys{Machine: "fedgate", UID: nobody, GID: nobody},
	})
	if timedOut(err) {
		return errors.New("no answer to a connection attempt")
	} else if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()

	var e xdr.Encoder
	e.Text("fedgate probe") // tag
	for _, word := range []uint32{0, 2, uint32(nfsproto.OpPutRootFH), uint32(nfsproto.OpGetAttr), 1, 1 << nfsproto.AttrType} {
		e.Uint32(word) // the minor version, two operations, and a bitmap of one word
	}
	reply, err := client.Call(ctx, nfsproto.ProcCompound, e.Bytes())
	if _, refused := errors.AsType[oncrpc.AuthError](err); refused {
		return nil
	}
	switch {
	case timedOut(err):
		return errors.New("accepts connections, but does not answer")
	case err != nil:
		return fmt.Errorf("no NFSv4 answer: %w", err)
	case len(reply) < minReply:
		return errors.New("no NFSv4 answer: the reply is too short")
	}
	return nil // whatever the status: Linux nfsd answers a high port with NFS4ERR_PERM
}

func timedOut(err error) bool {
	var timeout interface{ Timeout() bool }
	return errors.As(err, &timeout) && timeout.Timeout()
}

// explain shortens a system call's error to its cause, and marks those that are ours.
func explain(err error) error {
	errno, ok := errors.AsType[syscall.Errno](err)
	if !ok {
		return err
	}
	switch errno {
	case syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRNOTAVAIL, syscall.EAFNOSUPPORT:
		return fmt.Errorf("%w: %w", ErrNotAsked, errno)
	}
	return errno
}
