package gateway

import (
	"cmp"
	"context"
	"errors"
	"net"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/connlimit"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/nfs4"
)

const nfsService = "nfs"

// NFSAddrs returns the addresses on which the gateway serves NFS.
func (g *Gateway) NFSAddrs() []net.Addr { return g.addresses(nfsService) }

func (g *Gateway) startNFS(ctx context.Context) (err error) {
	connections, perAddress := g.nfsConnections(connlimit.OfProcess())
	g.nfs, err = nfs4.New(nfs4.Config{
		Tree:                     tree{g.ns},
		Locator:                  g.timedLocator(),
		Logger:                   g.log.Named("nfs"),
		MaxMinorVersion:          &g.cfg.MaxMinorVersion,
		Lease:                    time.Duration(g.cfg.Lease),
		Allow:                    g.cfg.Allow,
		Keytab:                   g.cfg.Keytab,
		Flavors:                  g.cfg.NFSSec,
		MaxGSSContexts:           g.cfg.MaxGSSContexts,
		MaxConnections:           connections,
		MaxConnectionsPerAddress: perAddress,
		MaxCallsInFlight:         g.cfg.MaxCallsInFlight,
		MaxClients:               g.cfg.MaxClients,
		MaxSessions:              g.cfg.MaxSessions,
		MaxReplyCacheBytes:       g.cfg.MaxReplyCacheBytes,
	})
	if err != nil {
		return err
	}
	g.onShutdown(func(ctx context.Context) error { return errors.Join(g.nfs.Shutdown(ctx), g.nfs.Close()) })
	for _, address := range g.cfg.Listen {
		l, err := g.listen(ctx, nfsService, address)
		if err != nil {
			return err
		}
		g.background("serving NFS", func() error {
			if err := g.nfs.Serve(l); !errors.Is(err, nfs4.ErrServerClosed) {
				return err
			}
			return nil
		})
	}
	return nil
}

// nfsConnections lowers the limits on connections to what the limit on open files allows.
// Clients could otherwise take the descriptors that changes and look-ups need.
func (g *Gateway) nfsConnections(shares connlimit.Shares) (total, perAddress int) {
	wanted := cmp.Or(g.cfg.MaxConnections, oncrpc.DefaultMaxConns)
	if wanted <= shares.NFS {
		return wanted, g.cfg.MaxConnectionsPerAddress
	}
	level := zap.WarnLevel
	if g.cfg.MaxConnections == 0 {
		level = zap.InfoLevel // nobody asked for more
	}
	g.log.Log(level, "the limit on open files lowers max-connections",
		zap.Int("open_files", shares.OpenFiles), zap.Int("from", wanted), zap.Int("to", shares.NFS))
	return shares.NFS, min(g.cfg.MaxConnectionsPerAddress, shares.NFS/2)
}
