package failure

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver"
)

// NSDBRemedy says what to do when the gateway cannot use an NSDB. It is empty if err is not from one.
func NSDBRemedy(err error, recorded map[fedfs.NSDBName]fedfs.NSDBParams) string {
	e, ok := errors.AsType[*resolver.Error](err)
	if !ok {
		return ""
	}
	name := cmp.Or(e.Target, e.NSDB)
	record := func(p fedfs.NSDBParams) string {
		if p.FollowReferrals {
			return fmt.Sprintf("run `fedgate nsdb add %s%s --follow-referrals`", name, TLSFlags(p))
		}
		return fmt.Sprintf("run `fedgate nsdb add %s%s`", name, TLSFlags(p))
	}
	if remedy := TLSRemedy(err, name, recorded[name], record); remedy != "" {
		return remedy
	}
	open := fmt.Sprintf("grant the gateway what `fedgate nsdb acl` prints, and unless it may read anonymously, give it an [[nsdb-login]] with nsdb = %q", name)
	switch {
	case errors.Is(err, resolver.ErrLogin):
		return "mend the [[nsdb-login]] for " + name.String() + " in this gateway's configuration, its files, or its account in the directory"
	case errors.Is(err, resolver.ErrClosed):
		return open
	}
	switch e.Status {
	case resolver.ErrRoute, resolver.ErrDown, resolver.ErrConn, resolver.ErrFault:
		return "start its LDAP server, or mend the DNS name, route or firewall on the way from this gateway"
	case resolver.ErrAuth:
		return "see that it offers TLS, and takes the gateway's certificate if it asks for one"
	case resolver.ErrNoParams, resolver.ErrReferralParam:
		return fmt.Sprintf("record them with `fedgate nsdb add %s`", name)
	case resolver.ErrNotFollowed:
		return "run `fedgate nsdb add` for it again with --follow-referrals, or name the NSDB that holds the FSN"
	case resolver.ErrNoNCE:
		return "make one with `fedgate nsdb init`; if it has one, " + open
	case resolver.ErrNoFSN, resolver.ErrNoFSL:
		return "if `fedgate fsn show` finds their locations under an administrator's login, " + open
	case resolver.ErrReferral, resolver.ErrReferralLDAP:
		return "mend the LDAP referral, or the server that it names"
	}
	return "read the LDAP server's log"
}

// TLSRemedy says what to do if err comes of the wrong TLS for an NSDB that was asked with p.
// use words the advice to ask it with other parameters.
func TLSRemedy(err error, name fedfs.NSDBName, p fedfs.NSDBParams, use func(fedfs.NSDBParams) string) string {
	withCA, otherScheme := p, p
	withCA.CA, withCA.SystemCA, otherScheme.LDAPS = []byte("some"), false, !p.LDAPS
	otherScheme.SystemCA = p.LDAPS && len(p.CA) == 0
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	wrongName, misnamed := errors.AsType[x509.HostnameError](err)
	invalid, _ := errors.AsType[x509.CertificateInvalidError](err)
	switch {
	case misnamed && len(wrongName.Certificate.DNSNames) == 0:
		return fmt.Sprintf("a common name does not count, so issue its certificate again with subjectAltName = DNS:%s", name.Host())
	case misnamed:
		return fmt.Sprintf("give it a certificate with subjectAltName = DNS:%s, or call it by a name that its certificate has", name.Host())
	case invalid.Reason == x509.Expired:
		return "renew the certificate; if its authority changes, " + use(withCA)
	case unverified:
		return use(withCA) + " with the certificate of its authority"
	case errors.Is(err, resolver.ErrHungUp) && p.LDAPS:
		return "if that port is not for ldaps, " + use(otherScheme)
	case errors.Is(err, resolver.ErrHungUp), errors.Is(err, resolver.ErrLost) && !p.TLS():
		return "if that port is for ldaps, " + use(otherScheme)
	case errors.Is(err, resolver.ErrNeedsTLS) && p.TLS():
		return "it wants stronger protection than this TLS; read the LDAP server's log"
	case errors.Is(err, resolver.ErrNeedsTLS), errors.Is(err, resolver.ErrClearText):
		return use(withCA) + " to use TLS, or with --system-ca in place of --ca"
	}
	return ""
}

// TLSFlags returns the flags that stand for p's TLS, each after a space.
func TLSFlags(p fedfs.NSDBParams) (flags string) {
	if p.LDAPS {
		flags = " --ldaps"
	}
	if len(p.CA) > 0 {
		return flags + " --ca FILE"
	} else if p.SystemCA {
		return flags + " --system-ca"
	}
	return flags
}
