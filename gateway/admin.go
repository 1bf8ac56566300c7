package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/api/admin"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/rpcbind"
)

const adminService = "admin"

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

// AdminAddr returns the address on which the gateway serves the admin RPC, or nil.
func (g *Gateway) AdminAddr() net.Addr {
	if addrs := g.addresses(adminService); len(addrs) > 0 {
		return addrs[0]
	}
	return nil
}

func (g *Gateway) startAdmin(ctx context.Context) error {
	g.gate.Manager = g.manager
	g.setAdminPolicy(g.cfg)
	if g.cfg.AdminListen == "" {
		return nil
	}
	allow := g.cfg.Allow
	if len(allow) > 0 { // a list of the NFS clients' networks must not shut out this machine's administrator
		allow = append(slices.Clip(allow), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128"))
	}
	server, err := adminrpc.NewServer(adminrpc.ServerConfig{
		Backend:        admin.Backend{Manager: g.manager, Mkdir: g.cfg.AdminDirectories},
		AdmitContext:   g.gate.Admit,
		Keytab:         g.cfg.Keytab,
		MaxGSSContexts: g.cfg.MaxGSSContexts,
		Allow:          allow,
		Logger:         g.log.Named("admin"),
	})
	if err != nil {
		return err
	}
	g.onShutdown(func(ctx context.Context) error { return errors.Join(server.Shutdown(ctx), server.Close()) })
	g.observer.Acceptors = append(g.observer.Acceptors, server.Kerberos)
	g.observer.Addresses.Admin, err = g.serve(ctx, adminService, g.cfg.AdminListen, server.Serve, adminrpc.ErrServerClosed)
	if err == nil && g.cfg.RPCBind {
		addr := g.AdminAddr().(*net.TCPAddr).AddrPort()
		g.closeOnShutdown(rpcbind.Service{Program: adminrpc.Program, Version: adminrpc.Version, Addr: addr}.Keep(g.log))
	}
	return err
}

func (g *Gateway) setAdminPolicy(c Config) {
	g.manager.SetCaselessRealms(c.CaselessRealms)
	g.gate.SetPolicy(c.AdminPrincipals, c.AdminReaders, c.AdminLocal == LocalOn || c.AdminLocal == LocalAuto && len(c.AdminPrincipals) == 0)
}
