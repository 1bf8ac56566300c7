package doctor

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
)

// greetV3 is greetAt for NFSv3.
func greetV3(ctx context.Context, s *server, addr netip.Addr, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := nfsclient.PingV3(ctx, netip.AddrPortFrom(addr, s.nfsPort))
	if err == nil {
		s.address = netip.AddrPortFrom(addr, s.mountPort)
	}
	return err
}

// askPathsV3 is askPaths for NFSv3, where it is the MOUNT service that knows the paths.
func (r *run) askPathsV3(ctx context.Context, s *server, paths []pathname.Path) (answers []*answer, _ error) {
	limited, cancel := context.WithTimeout(ctx, r.Timeout())
	defer cancel()
	mountd, err := nfsclient.DialMountd(limited, s.address)
	if err != nil {
		return nil, err
	}
	defer mountd.Close()
	for _, path := range paths {
		limited, cancel := context.WithTimeout(ctx, r.Timeout())
		err := mountd.Try(limited, path)
		cancel()
		if err != nil && !isAboutPath(err) {
			return answers, err
		}
		answers = append(answers, s.understandV3(err))
		r.done.Add(1)
	}
	return answers, nil
}

func (s *server) understandV3(err error) (a *answer) {
	const whole = "an NFSv3 path is the server's own, and does not count from fsid=0"
	switch {
	case err == nil:
		return nil
	case errors.Is(err, nfsproto.ErrNoEnt), errors.Is(err, nfsproto.ErrNotDir):
		a = s.lose(MissingPath, "it lacks these directories", "make each, or correct the location; "+whole)
	case errors.Is(err, nfsproto.ErrAccess):
		// Linux gives this one answer to all three.
		a = s.lose(Unchecked, "could not check: it does not export these paths, or not to the gateway, or not to a port above 1023",
			"export them to the gateway too, read-only and insecure, or correct the location; "+whole)
	default:
		return s.refusal(err)
	}
	a.detail = err.Error()
	return a
}
