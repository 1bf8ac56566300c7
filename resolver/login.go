package resolver

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/textfile"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// Mechanism is a SASL mechanism.
type Mechanism string

// The SASL mechanisms.
const (
	// GSSAPI is Kerberos, for the service ldap/HOST. Without TLS, it encrypts the connection.
	GSSAPI Mechanism = "gssapi"
	// External is a TLS client certificate.
	External Mechanism = "external"
)

// Login says who logs in to one NSDB. The zero value is anonymous. Its files are read
// for each connection, and a connection is not used again once one of them has changed.
type Login struct {
	// BindDN and PasswordFile, which holds one line, are for a simple bind. Without TLS,
	// the password goes only to a loopback address.
	BindDN, PasswordFile string
	// SASL takes the place of a simple bind.
	SASL Mechanism
	// Keytab is for GSSAPI. Without one, the user's ticket cache is taken. Principal picks
	// one of several; the default is NAME$, or else root/, nfs/ or host/HOST.
	Keytab, Principal string
	// CertFile and KeyFile are PEM files, for External.
	CertFile, KeyFile string
}

// Check says why l is not exactly one way to log in, or anonymous. It reads no file.
func (l Login) Check() error {
	switch l.SASL {
	case "":
		if l != (Login{BindDN: l.BindDN, PasswordFile: l.PasswordFile}) || (l.BindDN == "") != (l.PasswordFile == "") {
			return errors.New("without SASL, a login has a DN and a password file, and nothing else")
		}
		_, err := ldapconn.ParseDN(l.BindDN)
		return err
	case GSSAPI:
		if l != (Login{SASL: GSSAPI, Keytab: l.Keytab, Principal: l.Principal}) {
			return errors.New("SASL gssapi takes no DN, password or certificate")
		}
	case External:
		if l != (Login{SASL: External, CertFile: l.CertFile, KeyFile: l.KeyFile}) || l.CertFile == "" || l.KeyFile == "" {
			return errors.New("SASL external takes a certificate and its key, and nothing else")
		}
	default:
		return fmt.Errorf("the SASL mechanism must be %q or %q, not %q", GSSAPI, External, l.SASL)
	}
	return nil
}

// login is a Login, or an administrator's password that is in no file.
type login struct {
	Login
	password  string
	clearText bool
}

// fileStamps tells whether the files of a login have changed.
type fileStamps [4]struct{ size, modified int64 }

func (l login) stamps() (s fileStamps) {
	for i, name := range [...]string{l.PasswordFile, l.Keytab, l.CertFile, l.KeyFile} {
		if name == "" {
			continue
		}
		if info, err := os.Stat(name); err == nil {
			s[i].size, s[i].modified = info.Size(), info.ModTime().UnixNano()
		}
	}
	return s
}

// read adds l's secrets to s, and returns the password if it has one.
func (l login) read(s *ldapconn.Security, host string, tickets *gss.Memory) (password string, err error) {
	switch err = l.Check(); {
	case l.password != "":
		return l.password, nil
	case err != nil:
	case l.SASL == GSSAPI:
		s.Kerberos, s.Service = &gss.Credentials{Keytab: l.Keytab, Principal: l.Principal, Machine: true, Memory: tickets}, gss.HostService("ldap", host)
	case l.SASL == External && s.TLS == nil:
		err = fmt.Errorf("a client certificate %w", ErrNeedsTLS)
	case l.SASL == External:
		var certificate tls.Certificate
		certificate, err = tls.LoadX509KeyPair(l.CertFile, l.KeyFile)
		// Whichever authorities the server names, so that it is the one to say why it refuses.
		s.TLS.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil }
	case l.BindDN != "":
		password, err = textfile.Password(l.PasswordFile)
		// The name may be the password itself, and whoever may read a junction sees this error.
		if unread, ok := errors.AsType[*os.PathError](err); ok {
			err = fmt.Errorf("reading the password file: %w", unread.Err)
		}
	}
	if err != nil {
		return "", &ldapconn.LoginError{As: "not tried", Err: err}
	}
	return password, nil
}
