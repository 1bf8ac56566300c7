package health

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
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

var (
	// errForeign is no verdict either, but nothing will ever give one.
	errForeign = errors.New("not probed: it is mounted by UDP, RDMA or NFSv2, and gives no answer over TCP")
	// errHungUp comes from an allow list as well as from a proxy with nothing behind it.
	errHungUp = errors.New("closes the gateway's connections without an answer")
)

// halfError is the result for a server that answers in one address family, and is down in the other.
type halfError struct {
	addr  netip.Addr
	cause error
}

func (e halfError) Error() string { return fmt.Sprintf("down at %s: %v", e.addr, e.cause) }

// Probe returns nil if a server is alive in one of the ways in which it is mounted. addrs has
// at most one address of each family. Unless it is nil, kerberos is for a server that refuses AUTH_SYS.
func Probe(ctx context.Context, addrs []netip.Addr, port uint16, ways Ways, kerberos *rpcsecgss.ClientConfig) error {
	if len(addrs) == 0 {
		return fmt.Errorf("%w: it has no address", ErrNotAsked)
	}
	results := make([]error, len(addrs))
	var probes sync.WaitGroup
	for i, addr := range addrs {
		probes.Go(func() { results[i] = probeAt(ctx, netip.AddrPortFrom(addr, port), ways, kerberos) })
	}
	probes.Wait()
	alive := slices.Contains(results, nil)
	for i, err := range results {
		switch {
		case err == nil, errors.Is(err, ErrNotAsked):
		case !alive:
			return err
		case !errors.Is(err, errForeign) && !errors.Is(err, errHungUp):
			return halfError{addrs[i], err}
		}
	}
	if alive {
		return nil
	}
	return results[0]
}

func probeAt(ctx context.Context, at netip.AddrPort, ways Ways, kerberos *rpcsecgss.ClientConfig) (failure error) {
	answers := func(version int, ask func(context.Context, netip.AddrPort) error, to netip.AddrPort) bool {
		err := ask(ctx, to)
		if _, refused := errors.AsType[oncrpc.AuthError](err); err == nil || refused {
			return true
		}
		failure = cmp.Or(failure, explain(err, version, at))
		return false
	}
	askV4 := func(ctx context.Context, to netip.AddrPort) error { return askForRoot(ctx, to, kerberos) }
	if ways&(Negotiated|V4|Foreign) != 0 && answers(4, askV4, at) {
		return nil
	}
	// Any other failure of NFSv4 is the server's, and an answer to NULL must not hide it.
	lacksV4 := errors.Is(failure, oncrpc.ErrProgMismatch)
	if failure != nil && !lacksV4 && !errors.Is(failure, syscall.ECONNREFUSED) {
		ways &^= V3 | V3AtPort
	}
	usual := at.Port() == fedfs.NFSPort
	if lacksV4 && ways&(Negotiated|Foreign) != 0 || ways&V3 != 0 && !usual {
		ways |= V3AtPort
	}
	if ways&V3AtPort != 0 && answers(3, nfsclient.PingV3, at) ||
		ways&V3 != 0 && usual && answers(3, nfsclient.PingV3, netip.AddrPortFrom(at.Addr(), 0)) {
		return nil
	}
	if ways&^V3AtPort == Foreign {
		return errForeign
	}
	return failure
}

// askForRoot sends a COMPOUND, since a server whose file systems hang may still answer NULL.
// It is of minor version 0, which leaves no state behind; a server without that
// version says so, which is an answer too. Each call has a new connection, as a
// newly referred client has.
func askForRoot(ctx context.Context, to netip.AddrPort, kerberos *rpcsecgss.ClientConfig) error {
	client, err := oncrpc.Dial(ctx, to.String(), oncrpc.ClientConfig{
		Program: nfsproto.Program, Version: nfsproto.Version, MaxReply: maxReply,
		Auth: oncrpc.AuthSys{Machine: "fedgate", UID: nobody, GID: nobody},
	})
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	if err := getRoot(ctx, client.Call); !nfsclient.WantsOtherFlavor(err) {
		return err
	} else if kerberos == nil {
		return nil
	}
	return askWithKerberos(ctx, client, *kerberos)
}

// askWithKerberos finds a server whose Kerberos daemon or file systems hang behind its refusal of AUTH_SYS.
// That refusal was an answer, and stands if the fault may be the KDC's, or that of our clock or ticket.
func askWithKerberos(ctx context.Context, client *oncrpc.Client, cfg rpcsecgss.ClientConfig) error {
	early := ctx
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		early, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	handshake, err := gss.Initiate(early, cfg.Credentials, cfg.Service)
	if err != nil {
		return nil //nolint:nilerr // see above
	}
	cfg.Protection = oncrpc.Integrity
	secure, err := rpcsecgss.NewClientWith(ctx, client, cfg, handshake)
	if err != nil && (ctx.Err() != nil || errors.Is(err, oncrpc.ErrConnLost)) {
		return errors.New("it wants Kerberos, but does not answer a ticket")
	} else if err != nil {
		return nil //nolint:nilerr // see above
	}
	if err = getRoot(ctx, secure.Call); ctx.Err() == nil {
		secure.Destroy()
	}
	if nfsclient.WantsOtherFlavor(err) {
		return nil
	}
	return err
}

func getRoot(ctx context.Context, call func(context.Context, uint32, []byte) ([]byte, error)) error {
	var e xdr.Encoder
	e.Text("fedgate probe") // tag
	for _, word := range []uint32{0, 2, uint32(nfsproto.OpPutRootFH), uint32(nfsproto.OpGetAttr), 1, 1 << nfsproto.AttrType} {
		e.Uint32(word) // the minor version, two operations, and a bitmap of one word
	}
	reply, err := call(ctx, nfsproto.ProcCompound, e.Bytes())
	if err != nil {
		return err
	} else if len(reply) < minReply {
		return errors.New("the reply is too short")
	}
	switch status := nfsproto.Status(xdr.NewDecoder(reply).Uint32()); status {
	case nfsproto.ErrDelay, nfsproto.ErrServerFault, nfsproto.ErrIO, nfsproto.ErrStale, nfsproto.ErrResource, nfsproto.ErrWrongSec:
		return status
	}
	return nil // any other is about who asks: Linux nfsd answers a high port with NFS4ERR_PERM
}

// explain shortens a failure to its cause, and marks those that are ours.
func explain(err error, version int, at netip.AddrPort) error {
	var timeout interface{ Timeout() bool }
	op, _ := errors.AsType[*net.OpError](err)
	errno, isErrno := errors.AsType[syscall.Errno](err)
	ours := []syscall.Errno{
		syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRNOTAVAIL, syscall.EAFNOSUPPORT,
		syscall.EPERM, syscall.EACCES, // this machine's own rules
	}
	switch status, isStatus := errors.AsType[nfsproto.Status](err); {
	case isStatus:
		return fmt.Errorf("answers %w", status)
	case errors.As(err, &timeout) && timeout.Timeout() && op != nil && op.Op == "dial":
		return errors.New("no answer to a connection attempt")
	case timeout != nil && timeout.Timeout():
		return errors.New("accepts connections, but does not answer")
	case errors.Is(err, oncrpc.ErrConnLost) && !errors.Is(err, oncrpc.ErrMalformed) && !errors.Is(err, oncrpc.ErrRecordTooLarge), errno == syscall.ECONNRESET:
		return errHungUp
	case slices.Contains(ours, errno), errno == syscall.ENETUNREACH && !hasRoute(at):
		return fmt.Errorf("%w: %w", ErrNotAsked, errno)
	case isErrno:
		return errno
	}
	return fmt.Errorf("no NFSv%d answer: %w", version, err)
}

// hasRoute tells a gateway without, say, IPv6 from a router's word that a network is gone. It sends nothing.
func hasRoute(to netip.AddrPort) bool {
	socket, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	return err == nil && socket.Close() == nil
}
