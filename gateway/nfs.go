package gateway

import (
	"cmp"
	"context"
	"errors"
	"net"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/rpc/connlimit"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/nfs4"
)

const nfsService = "nfs"

// NFSAddrs returns the addresses on which the gateway serves NFS.
func (g *Gateway) NFSAddrs() []net.Addr { return g.addresses(nfsService) }

func (g *Gateway) startNFS(ctx context.Context) error {
	connections, perAddress := g.nfsConnections(connlimit.OfProcess())
	var locator nfs4.Locator = g.referrals
	if g.cfg.HTTPListen != "" { // or else nobody could read the figures
		g.counted.Next, locator = locator, &g.counted
	}
	paths := nfs4.Program{Number: pathinfo.Program, Version: pathinfo.Version, Prompt: []uint32{pathinfo.ProcPoll}, Procedures: map[uint32]nfs4.Procedure{
		pathinfo.ProcLookUp: pathinfo.Serve(g.referrals.Describe),
		pathinfo.ProcPoll:   pathinfo.ServePoll(g.referrals),
		pathinfo.ProcReport: pathinfo.ServeReport(g.referrals),
	}}
	server, err := nfs4.New(nfs4.Config{
		Tree:                     referral.Tree(g.state.Namespace),
		Locator:                  locator,
		Logger:                   g.log.Named("nfs"),
		Programs:                 []nfs4.Program{paths},
		MaxMinorVersion:          &g.cfg.MaxMinorVersion,
		Lease:                    time.Duration(g.cfg.Lease),
		Allow:                    g.cfg.Allow,
		Keytab:                   g.cfg.Keytab,
		Flavors:                  g.cfg.NFSSec,
		TLS:                      g.nfsTLS(),
		XprtSec:                  g.cfg.NFSXprtSec,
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
	g.onShutdown(func(ctx context.Context) error { return errors.Join(server.Shutdown(ctx), server.Close()) })
	o := &g.observer
	o.State, o.Referrals, o.NFS, o.MaxMinor = g.state, g.referrals, server, uint32(g.cfg.MaxMinorVersion)
	o.Acceptors = append(o.Acceptors, server.Kerberos)
	for _, address := range g.cfg.Listen {
		addr, err := g.serve(ctx, nfsService, address, server.Serve, nfs4.ErrServerClosed)
		if err != nil {
			return err
		}
		o.Addresses.NFS = append(o.Addresses.NFS, addr)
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
