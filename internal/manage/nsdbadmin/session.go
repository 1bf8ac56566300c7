// Package nsdbadmin changes filesets in an LDAP NSDB under an administrator's own login, and
// keeps the gateway in step. It runs in the command, since the gateway only reads LDAP.
package nsdbadmin

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver"
)

// Session is a connection to an NSDB.
type Session struct {
	*resolver.Admin
	// name is the NSDB as FSNs name it, and server the one that is asked: it, or its provider.
	name, server fedfs.NSDBName
	gateway      Gateway
}

// With connects to cfg.NSDB, which is the named NSDB or its provider, and calls use. It adds
// the remedy to an error that has one.
func With(ctx context.Context, name fedfs.NSDBName, cfg resolver.AdminConfig, gateway Gateway, use func(*Session) error) error {
	admin, err := resolver.NewAdmin(ctx, cfg)
	if err == nil {
		defer admin.Close()
		err = use(&Session{admin, name, cfg.NSDB, gateway})
	}
	e, _ := errors.AsType[*resolver.Error](err)
	denied := e != nil && e.Status == resolver.ErrAuth && e.LDAPCode != 0 || errors.Is(err, resolver.ErrClosed)
	if remedy := remedyFor(err, cfg); remedy != "" {
		err = fmt.Errorf("%w; %s", err, remedy)
	}
	if denied {
		return failure.Newf(failure.Forbidden, "%v", err)
	}
	return err
}

func remedyFor(err error, cfg resolver.AdminConfig) string {
	var target fedfs.NSDBName
	if e, ok := errors.AsType[*resolver.Error](err); ok {
		target = e.Target
	}
	params, _ := cfg.Params(cfg.NSDB)
	tls := failure.TLSRemedy(err, cfg.NSDB, params, func(p fedfs.NSDBParams) string { return "give" + failure.TLSFlags(p) })
	const logIn = "log in with a --bind-dn that has the right, or with --sasl gssapi"
	switch {
	case errors.Is(err, resolver.ErrClearText):
		return "give --ca to use TLS, or else --allow-clear-text"
	case tls != "" && target.IsZero(): // the flags are not for the target of a referral
		return tls
	case errors.Is(err, resolver.ErrReadOnly) && target.IsZero():
		return "give --provider with the name of the server that takes changes"
	case errors.Is(err, resolver.ErrReadOnly):
		return fmt.Sprintf("if you trust it with your login, give --provider %s", target)
	case errors.Is(err, resolver.ErrClosed):
		return logIn
	case errors.Is(err, resolver.ErrListLimit):
		return "log in as the directory's root DN, or raise size.unchecked (OpenLDAP) or nsslapd-lookthroughlimit (389 DS)"
	case errors.Is(err, resolver.ErrWrongSchema):
		return "do not restart it before you have deleted the fedfs definitions from 99user.ldif in its schema directory, " +
			"and saved the output of `fedgate nsdb schema --format 389` there as 60fedfs.ldif"
	case errors.Is(err, resolver.ErrNoSchema):
		return "load the output of `fedgate nsdb schema` into it, with --format 389 for 389 Directory Server"
	case errors.Is(err, resolver.ErrNoNCE) && cfg.BindDN == "" && cfg.Login.SASL == "":
		return "`fedgate nsdb init` makes one; if it has one, " + logIn
	case errors.Is(err, resolver.ErrNoNCE):
		return "`fedgate nsdb init` makes one"
	case errors.Is(err, resolver.ErrAmbiguous):
		return "give --nce"
	case errors.Is(err, resolver.ErrHasFSLs):
		return "give --recursive to delete them too"
	case errors.Is(err, resolver.ErrReferralParam):
		return "`fedgate nsdb add` records them"
	case errors.Is(err, fedfs.ErrNoLocation):
		return "`fedgate fsn show` lists its locations"
	}
	return ""
}

// FSNAt returns the one FSN that has a location.
func (s *Session) FSNAt(ctx context.Context, location fedfs.Location) (uuid.UUID, error) {
	ids, err := s.FSNsAt(ctx, location)
	switch {
	case err != nil:
		return uuid.Nil, err
	case len(ids) == 0:
		return uuid.Nil, failure.Newf(failure.NotFound, "no FSL in the NSDB %s has the URI %s; name the FSN by a junction's path or by its UUID", s.name, location.URI())
	case len(ids) > 1:
		return uuid.Nil, fmt.Errorf("%q is a location of several FSNs: %.400s; name one by a junction's path or by its UUID", location, strings.Join(uuid.UUIDs(ids).Strings(), " "))
	}
	return ids[0], nil
}

// FSLAt returns the FSL of an FSN that has a location.
func (s *Session) FSLAt(ctx context.Context, fsn uuid.UUID, location fedfs.Location) (uuid.UUID, error) {
	record, err := s.FSN(ctx, fsn)
	if err != nil {
		return uuid.Nil, err
	}
	i, err := fedfs.FindLocation(record.FSLs, location)
	if err != nil {
		return uuid.Nil, err
	}
	return record.FSLs[i].UUID, nil
}

// CheckUnlisted refuses a location that an FSL other than own has.
func (s *Session) CheckUnlisted(ctx context.Context, fsn, own uuid.UUID, location fedfs.Location) error {
	record, err := s.FSN(ctx, fsn)
	if slices.ContainsFunc(record.FSLs, func(fsl fedfs.FSL) bool { return fsl.Location == location && fsl.UUID != own }) {
		return fmt.Errorf("%q %w; `fedgate fsl set` changes the FSL that has it", location, fedfs.ErrListed)
	}
	return err
}

// EditFSL changes an FSL as it is now in the NSDB. A zero moveTo keeps its location.
func (s *Session) EditFSL(ctx context.Context, fsn, id uuid.UUID, edit fedfs.FSLEdit, moveTo fedfs.Location) error {
	_, err := s.UpdateFSL(ctx, fsn, id, func(fsl *fedfs.FSL) (err error) {
		fsl.Location = cmp.Or(moveTo, fsl.Location)
		*fsl, err = edit.Apply(*fsl)
		return err
	})
	return err
}

// ReadTrustAnchors returns the certificates of a PEM or DER file, as DER.
func ReadTrustAnchors(file string) ([]byte, error) {
	der, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	if start := bytes.Index(der, []byte("-----BEGIN")); start >= 0 {
		block, rest := pem.Decode(der[start:])
		for der = nil; block != nil; block, rest = pem.Decode(rest) {
			if block.Type == "CERTIFICATE" {
				der = append(der, block.Bytes...)
			}
		}
	}
	if certificates, err := x509.ParseCertificates(der); err != nil || len(certificates) == 0 {
		return nil, fmt.Errorf("%s holds no X.509 certificate in PEM or DER form", file)
	}
	return der, nil
}
