package gateway

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/fedgate/fedgate/nfs4"
)

const nfsService = "nfs"

// NFSAddrs returns the addresses on which the gateway serves NFS.
func (g *Gateway) NFSAddrs() []net.Addr { return g.addresses(nfsService) }

func (g *Gateway) startNFS(ctx context.Context) (err error) {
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
		MaxConnections:           g.cfg.MaxConnections,
		MaxConnectionsPerAddress: g.cfg.MaxConnectionsPerAddress,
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
