package gateway

import (
	"cmp"
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver"
)

// NSDBLogin says how the gateway logs in to one NSDB: with BindDN and PasswordFile, with
// SASL "gssapi", or with SASL "external", Cert and Key.
type NSDBLogin struct {
	NSDB         resolver.NSDBName  `toml:"nsdb"`
	BindDN       string             `toml:"bind-dn"`
	PasswordFile string             `toml:"password-file"`
	SASL         resolver.Mechanism `toml:"sasl"`
	// Keytab and Principal default to the gateway's own.
	Keytab    string `toml:"keytab"`
	Principal string `toml:"principal"`
	Cert      string `toml:"cert"`
	Key       string `toml:"key"`
}

func (l NSDBLogin) login(own KerberosConfig) resolver.Login {
	if l.SASL == resolver.GSSAPI && l.Keytab == "" {
		l.Keytab, l.Principal = own.Keytab, cmp.Or(l.Principal, own.KeytabPrincipal)
	}
	return resolver.Login{
		BindDN: l.BindDN, PasswordFile: l.PasswordFile, SASL: l.SASL, Keytab: l.Keytab, Principal: l.Principal, CertFile: l.Cert, KeyFile: l.Key,
	}
}

func (c Config) checkNSDBLogins(p *problems) {
	seen := map[fedfs.NSDBName]bool{}
	for _, l := range c.NSDBLogins {
		key, login := "nsdb-login for "+l.NSDB.String(), l.login(c.KerberosConfig)
		switch err := login.Check(); {
		case l.NSDB.IsZero() || l.NSDB.IsBuiltin():
			p.unless(false, "nsdb-login", "nsdb must name an LDAP server")
		case err != nil:
			p.unless(false, key, err.Error())
		default:
			p.unless(login != resolver.Login{}, key, fmt.Sprintf("give bind-dn and password-file, or sasl = %q or %q", resolver.GSSAPI, resolver.External))
			p.unless(l.SASL != resolver.GSSAPI || login.Keytab != "", key, "gssapi needs a keytab")
			p.unless(!seen[l.NSDB], key, "there are two")
		}
		seen[l.NSDB] = true
	}
}

// setNSDBLogins holds from the next query on.
func (g *Gateway) setNSDBLogins(c Config) {
	logins := map[fedfs.NSDBName]resolver.Login{}
	for _, l := range c.NSDBLogins {
		logins[l.NSDB] = l.login(c.KerberosConfig)
	}
	g.nsdbLogins.Store(&logins)
}

func (g *Gateway) nsdbLogin(name fedfs.NSDBName) resolver.Login { return (*g.nsdbLogins.Load())[name] }
