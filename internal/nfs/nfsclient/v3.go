package nfsclient

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcbind"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The numbers of NFSv3 and its MOUNT protocol (RFC 1813, appendix I).
const (
	version3     = 3
	mountProgram = 100005
	procNull     = 0
	procMount    = 1
	procUnmount  = 3

	maxMountPath  = 1024 // MNTPATHLEN
	maxMountReply = 4096 // a filehandle and a list of flavours
)

// MountStatus is a refusal of MOUNT. Its numbers are those of NFSv4, so it unwraps to
// an nfsproto.Status.
type MountStatus uint32

func (s MountStatus) Error() string {
	names := map[MountStatus]string{1: "PERM", 2: "NOENT", 5: "IO", 13: "ACCES", 20: "NOTDIR", 22: "INVAL", 63: "NAMETOOLONG"}
	if name, ok := names[s]; ok {
		return "MNT3ERR_" + name
	}
	return fmt.Sprintf("MOUNT error %d", uint32(s))
}

func (s MountStatus) Unwrap() error { return nfsproto.Status(s) }

// PingV3 asks whether a server answers NFSv3 over TCP. For port 0, it asks rpcbind first, as mount.nfs does.
func PingV3(ctx context.Context, server netip.AddrPort) error {
	c, err := dialV3(ctx, server, nfsproto.Program, false)
	if err != nil {
		return err
	}
	defer c.Close()
	_, err = c.Call(ctx, procNull, nil)
	return err
}

// Mountd is a connection to the MOUNT service, which knows an NFSv3 server's paths.
type Mountd struct{ rpc *oncrpc.Client }

// DialMountd connects from a reserved port if it can. For port 0, it asks rpcbind first.
func DialMountd(ctx context.Context, server netip.AddrPort) (*Mountd, error) {
	c, err := dialV3(ctx, server, mountProgram, true)
	if err != nil {
		return nil, fmt.Errorf("its MOUNT service: %w", err)
	}
	return &Mountd{c}, nil
}

func dialV3(ctx context.Context, server netip.AddrPort, program uint32, reserved bool) (_ *oncrpc.Client, err error) {
	if server.Port() == 0 {
		if server, err = rpcbind.Find(ctx, server.Addr().String(), program, version3); err != nil {
			return nil, err
		}
	}
	socket, err := connect(ctx, netip.Addr{}, server.String(), reserved)
	if err != nil {
		return nil, err
	}
	return oncrpc.NewClient(socket, oncrpc.ClientConfig{Program: program, Version: version3, Auth: ownAuth(), MaxReply: maxMountReply}), nil
}

func ownAuth() oncrpc.AuthSys {
	return oncrpc.AuthSys{Machine: "fedgate", UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
}

// Try asks whether this host may mount path. A refusal is a MountStatus.
func (m *Mountd) Try(ctx context.Context, path pathname.Path) error {
	if len(path.String()) > maxMountPath {
		return MountStatus(nfsproto.ErrNameTooLong)
	}
	var args xdr.Encoder
	args.Text(path.String())
	reply, err := m.rpc.Call(ctx, procMount, args.Bytes())
	if err != nil {
		return err
	}
	d := xdr.NewDecoder(reply)
	if status := d.Uint32(); d.Err() != nil {
		return errors.Join(ErrBadReply, d.Err())
	} else if status != 0 {
		return MountStatus(status)
	}
	_, _ = m.rpc.Call(ctx, procUnmount, args.Bytes()) // it only tidies what showmount lists
	return nil
}

// Close closes the connection.
func (m *Mountd) Close() error { return m.rpc.Close() }
