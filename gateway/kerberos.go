package gateway

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// The first parts of the gateway's Kerberos principals, SERVICE/HOST.
const (
	nfsKerberosService   = "nfs"
	adminKerberosService = "fedfs-admin"
)

// KerberosConfig holds the settings for RPCSEC_GSS.
type KerberosConfig struct {
	Keytab          string   `toml:"keytab" help:"file with the Kerberos keys of nfs/HOST, fedfs-admin/HOST and HTTP/HOST; it may be replaced while the gateway runs"`
	KeytabPrincipal string   `toml:"keytab-principal" help:"principal of the keytab with which the gateway logs in, for probes, the doctor and NSDBs (default: NAME$, or else root/, nfs/ or host/HOST)"`
	CaselessRealms  []string `toml:"caseless-realm" help:"realm, such as Active Directory's, in which letter case does not tell users apart; may be repeated" reload:"yes"`
	NFSSec          []string `toml:"nfs-sec" help:"flavour that NFS clients may use: sys, none, krb5, krb5i or krb5p; may be repeated, best first; with none given, all may be used"`
	MaxGSSContexts  int      `toml:"max-gss-contexts" help:"most Kerberos contexts, for NFS and again for the admin RPC; 0 for the default"`
}

func (c KerberosConfig) check(p *problems) {
	p.count("max-gss-contexts", c.MaxGSSContexts)
	p.unless(c.KeytabPrincipal == "" || c.Keytab != "", "keytab-principal", "needs the setting keytab")
	for _, realm := range c.CaselessRealms {
		p.unless(realm != "" && !strings.ContainsAny(realm, "@, "), "caseless-realm", fmt.Sprintf("%q is not one realm, such as EXAMPLE.COM", realm))
	}
	for _, name := range c.NFSSec {
		_, kerberos := rpcsecgss.ParseFlavor(name)
		p.unless(kerberos || name == "sys" || name == "none", "nfs-sec", fmt.Sprintf("%q is not one of sys, none, krb5, krb5i and krb5p", name))
		p.unless(!kerberos || c.Keytab != "", "nfs-sec", name+" needs the setting keytab")
	}
}

// login returns the gateway's identity as a client, or nil.
func (c KerberosConfig) login() *gss.Credentials {
	if c.Keytab == "" {
		return nil
	}
	return &gss.Credentials{Keytab: c.Keytab, Principal: c.KeytabPrincipal, Machine: true, Memory: new(gss.Memory)}
}

// startKerberos refuses a keytab that is of no use, before any client finds that out.
func (g *Gateway) startKerberos(context.Context) error {
	keytab := g.cfg.Keytab
	if keytab == "" {
		return nil
	}
	nfs, nfsErr := gss.ServiceNames(keytab, nfsKerberosService)
	api, apiErr := gss.ServiceNames(keytab, control.KerberosService)
	admin, err := gss.ServiceNames(keytab, adminKerberosService)
	if err = cmp.Or(nfsErr, apiErr, err); err != nil {
		return err
	}
	if len(nfs)+len(admin) == 0 && (len(api) == 0 || g.cfg.APIListen == "") {
		return fmt.Errorf("keytab: %s has no AES key for %s/HOST or %s/HOST; add one with kadmin's ktadd, "+
			"or in Active Directory, set the account's msDS-SupportedEncryptionTypes to 24 and export it again",
			keytab, nfsKerberosService, adminKerberosService)
	}
	for _, name := range g.cfg.NFSSec {
		if _, kerberos := rpcsecgss.ParseFlavor(name); kerberos && len(nfs) == 0 {
			return fmt.Errorf("setting nfs-sec: %s needs an AES key for %s/HOST in %s; add one with kadmin's ktadd", name, nfsKerberosService, keytab)
		}
	}
	g.log.Info("accepting Kerberos", zap.Strings("nfs", nfs), zap.Strings("admin", admin))
	if len(api) == 0 && g.cfg.APIListen != "" {
		g.log.Info("the API cannot accept Kerberos until the keytab has a key for " + control.KerberosService + "/HOST")
	}
	if len(admin) == 0 && g.cfg.AdminListen != "" {
		g.log.Info("the admin RPC cannot accept Kerberos until the keytab has a key for " + adminKerberosService + "/HOST")
	}
	if g.cfg.APIListen != "" {
		g.negotiator, err = gss.NewAcceptor(gss.AcceptorConfig{Keytab: keytab, Service: control.KerberosService, Logger: g.log.Named(apiService)})
		g.observer.Acceptors = append(g.observer.Acceptors, g.negotiator.State)
	}
	return err
}
