package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/rpcbind"
)

const (
	adminService = "admin"
	// rpcbindInterval is how soon the gateway registers after rpcbind has started, or
	// after another server has given up its place.
	rpcbindInterval = 30 * time.Second
)

// AdminConfig holds the settings for the admin RPC and the audit log.
type AdminConfig struct {
	AdminListen      string    `toml:"admin-listen" help:"address to serve the RFC 7533 admin RPC on; port 0 picks a free one, and \"\" turns it off"`
	AdminPrincipals  []string  `toml:"admin-principal" help:"Kerberos principal, as NAME@REALM, that may make changes over the admin RPC; may be repeated" reload:"yes"`
	AdminReaders     []string  `toml:"admin-reader" help:"Kerberos principal that may only look things up over the admin RPC; may be repeated" reload:"yes"`
	AdminLocal       LocalRule `toml:"admin-local" help:"whether root and the gateway's user may use the admin RPC over loopback without Kerberos: \"on\", \"off\", or \"auto\" for on unless there is an admin-principal" reload:"yes"`
	AdminDirectories bool      `toml:"admin-create-directories" help:"let the admin RPC create the missing directories of a new junction"`
	RPCBind          bool      `toml:"rpcbind" help:"register the admin RPC with this machine's rpcbind, if one is running"`
	AuditLog         string    `toml:"audit-log" help:"file that records changes and refusals (default: audit.log in the state directory)"`
}

// LocalRule says whether root and the gateway's own user may use the admin RPC over
// loopback without Kerberos.
type LocalRule string

// The rules.
const (
	LocalAuto LocalRule = "auto" // on, unless there are AdminPrincipals
	LocalOn   LocalRule = "on"
	LocalOff  LocalRule = "off"
)

func defaultAdminConfig() AdminConfig {
	return AdminConfig{AdminListen: "127.0.0.1:0", AdminLocal: LocalAuto, RPCBind: true}
}

func (c AdminConfig) check(p *problems, all Config) {
	if c.AdminListen != "" {
		p.address("admin-listen", c.AdminListen)
	}
	p.unless(slices.Contains([]LocalRule{LocalAuto, LocalOn, LocalOff}, c.AdminLocal), "admin-local", `must be "auto", "on" or "off"`)
	checkPrincipals := func(key string, names []string) {
		p.unless(len(names) == 0 || all.Keytab != "", key, "needs the setting keytab")
		for _, name := range names {
			_, err := gss.CanonicalName(name)
			p.unless(err == nil, key, fmt.Sprint(err))
		}
	}
	checkPrincipals("admin-principal", c.AdminPrincipals)
	checkPrincipals("admin-reader", c.AdminReaders)
}

type adminPart struct {
	audit  *audit.Log
	policy atomic.Pointer[adminPolicy]
}

// AdminAddr returns the address on which the gateway serves the admin RPC, or nil.
func (g *Gateway) AdminAddr() net.Addr {
	if addrs := g.addresses(adminService); len(addrs) > 0 {
		return addrs[0]
	}
	return nil
}

func (g *Gateway) startAdmin(ctx context.Context) error {
	g.setAdminPolicy(g.cfg.AdminConfig)
	if g.cfg.AdminListen == "" {
		return nil
	}
	allow := g.cfg.Allow
	if len(allow) > 0 { // a list of the NFS clients' networks must not shut out this machine's administrator
		allow = append(slices.Clip(allow), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128"))
	}
	keytab, maxContexts := g.adminKerberos()
	server, err := adminrpc.NewServer(adminrpc.ServerConfig{
		Backend:        adminBackend{g},
		Admit:          g.admit,
		Keytab:         keytab,
		MaxGSSContexts: maxContexts,
		Allow:          allow,
		Logger:         g.log.Named("admin"),
	})
	if err != nil {
		return err
	}
	g.onShutdown(func(ctx context.Context) error { return errors.Join(server.Shutdown(ctx), server.Close()) })
	l, err := g.listen(ctx, adminService, g.cfg.AdminListen)
	if err != nil {
		return err
	}
	g.background("serving the admin RPC", func() error {
		if err := server.Serve(l); !errors.Is(err, adminrpc.ErrServerClosed) {
			return err
		}
		return nil
	})
	if g.cfg.RPCBind {
		g.stayRegistered(ctx, rpcbind.Service{Program: adminrpc.Program, Version: adminrpc.Version, Addr: l.Addr().(*net.TCPAddr).AddrPort()})
	}
	return nil
}

// stayRegistered keeps a service known to rpcbind until Shutdown. The gateway runs
// all the same if that fails.
func (g *Gateway) stayRegistered(ctx context.Context, service rpcbind.Service) {
	ctx = context.WithoutCancel(ctx) // package rpcbind has its own time limit
	var last string
	register := func() {
		err := service.Register(ctx)
		switch outcome := fmt.Sprint(err); {
		case outcome == last:
		case err == nil:
			g.log.Info("the admin RPC is registered with rpcbind")
		case errors.Is(err, rpcbind.ErrNotRunning):
			g.log.Debug("the admin RPC is not registered", zap.Error(err))
		default:
			g.log.Warn("the admin RPC is not registered with rpcbind, so its clients must be given the port", zap.Error(err))
		}
		last = fmt.Sprint(err)
	}
	register()
	stop, stopped := make(chan struct{}), make(chan struct{})
	g.workers.Go(func() {
		defer close(stopped)
		for {
			select {
			case <-time.After(rpcbindInterval):
				register()
			case <-stop:
				return
			}
		}
	})
	g.closeOnShutdown(func() {
		close(stop)
		<-stopped
		if err := service.Unregister(ctx); err != nil && !errors.Is(err, rpcbind.ErrNotRunning) {
			g.log.Warn("the admin RPC may still be registered with rpcbind", zap.Error(err))
		}
	})
}
