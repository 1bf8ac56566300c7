package adminrpc

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"unicode"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// maxHostBytes leaves room for an international name that is not yet in A-labels.
	maxHostBytes = 1024
	// maxCABytes holds some 150 certificates.
	maxCABytes = 256 << 10
)

// The values of FedFsPathType and FedFsFslType.
const (
	pathSys = 0
	pathNFS = 1
	fslNFS  = 0
)

// arguments holds those of any procedure.
type arguments struct {
	pathType uint32
	path     Path
	fsn      FSN
	resolve  Resolve
	nsdb     NSDBName
	params   NSDBParams
}

// results holds those of any procedure, without the status.
type results struct {
	lookup Lookup
	params NSDBParams
}

func (p procedure) takesPath() bool {
	return p != procNull && (p < procSetNSDBParams || p > procGetLimitedNSDBParams)
}

func (p procedure) creates() bool { return p == procCreateJunction || p == procCreateReplication }
func (p procedure) looksUp() bool { return p == procLookupJunction || p == procLookupReplication }

func encodeArguments(e *xdr.Encoder, proc procedure, a arguments) {
	if proc.takesPath() {
		e.Uint32(a.pathType)
		pathname.Encode(e, a.path)
	} else {
		encodeNSDBName(e, a.nsdb)
	}
	switch {
	case proc.creates():
		encodeFSN(e, a.fsn)
	case proc.looksUp():
		e.Uint32(uint32(a.resolve))
	case proc == procSetNSDBParams:
		encodeParams(e, a.params)
	}
}

// decodeArguments returns an *Error for arguments that no Backend should see.
func decodeArguments(d *xdr.Decoder, proc procedure) (a arguments, err error) {
	var first, second error
	if proc.takesPath() {
		if a.pathType = d.Uint32(); a.pathType > pathNFS {
			return a, refusal(ErrPathType, "path type %d", a.pathType)
		}
		a.path, first = decodePath(d)
	} else {
		a.nsdb, first = decodeNSDBName(d)
	}
	switch {
	case proc.creates():
		a.fsn, second = decodeFSN(d)
	case proc.looksUp():
		a.resolve = Resolve(d.Uint32())
	case proc == procSetNSDBParams:
		a.params = decodeParams(d)
		second = checkParams(a.params)
	}
	// Bytes left over are refused too, since the drafts before RFC 7533 used this
	// program number with other arguments.
	if err := atEnd(d); err != nil {
		return arguments{}, &Error{Status: ErrBadXDR, Err: err}
	}
	return a, cmp.Or(first, second)
}

func atEnd(d *xdr.Decoder) error {
	if d.Err() == nil && d.Len() > 0 {
		return fmt.Errorf("%d bytes are left over", d.Len())
	}
	return d.Err()
}

// describe returns the arguments as text for a log.
func (a arguments) describe(proc procedure) string {
	switch {
	case proc.creates():
		return fmt.Sprintf("path=%q fsn=%s nsdb=%s", a.path, a.fsn.UUID, a.fsn.NSDB)
	case proc.takesPath():
		return fmt.Sprintf("path=%q", a.path)
	case proc != procSetNSDBParams:
		return fmt.Sprintf("nsdb=%s", a.nsdb)
	case a.params.Security == NSDBTLS:
		return fmt.Sprintf("nsdb=%s security=tls ca-sha256=%x", a.nsdb, sha256.Sum256(a.params.CA))
	}
	return fmt.Sprintf("nsdb=%s security=%s", a.nsdb, a.params.Security)
}

func decodePath(d *xdr.Decoder) (Path, error) {
	path, err := pathname.Decode(d)
	switch {
	case err == nil:
		return path, nil
	case errors.Is(err, pathname.ErrTooLong):
		return path, &Error{Status: ErrNameTooLong, Err: err}
	case errors.Is(err, pathname.ErrBadChar):
		return path, &Error{Status: ErrBadChar, Err: err}
	}
	return path, &Error{Status: ErrBadName, Err: err}
}

func encodeNSDBName(e *xdr.Encoder, name NSDBName) {
	e.Uint32(uint32(name.Port()))
	e.Text(name.Host())
}

func decodeNSDBName(d *xdr.Decoder) (NSDBName, error) {
	port, host := d.Uint32(), d.Opaque(d.Len())
	switch {
	case port > math.MaxUint16:
		return NSDBName{}, refusal(ErrInval, "port %d is above 65535", port)
	case len(host) > maxHostBytes:
		return NSDBName{}, refusal(ErrBadName, "a host name of %d bytes", len(host))
	case !utf8.Valid(host) || bytes.ContainsFunc(host, unicode.IsControl):
		return NSDBName{}, refusal(ErrBadChar, "host name %q", host)
	}
	name, err := fedfs.NewNSDBName(string(host), uint16(port))
	if err != nil {
		return name, &Error{Status: ErrBadName, Err: err}
	}
	return name, nil
}

func decodeUUID(d *xdr.Decoder) (id uuid.UUID) {
	copy(id[:], d.Fixed(len(id)))
	return id
}

func encodeFSN(e *xdr.Encoder, fsn FSN) {
	e.Fixed(fsn.UUID[:])
	encodeNSDBName(e, fsn.NSDB)
}

func decodeFSN(d *xdr.Decoder) (fsn FSN, err error) {
	fsn.UUID = decodeUUID(d)
	fsn.NSDB, err = decodeNSDBName(d)
	return fsn, err
}

func encodeParams(e *xdr.Encoder, p NSDBParams) {
	e.Uint32(uint32(p.Security))
	if p.Security == NSDBTLS {
		e.Opaque(p.CA)
	}
}

func decodeParams(d *xdr.Decoder) NSDBParams {
	p := NSDBParams{Security: NSDBSecurity(d.Uint32())}
	if p.Security == NSDBTLS {
		p.CA = bytes.Clone(d.Opaque(d.Len()))
	}
	return p
}

func checkParams(p NSDBParams) error {
	switch {
	case p.Security > NSDBTLS:
		return refusal(ErrInval, "security type %d", uint32(p.Security))
	case p.Security == NSDBTLS && len(p.CA) == 0:
		return refusal(ErrInval, "TLS needs a trust anchor")
	case len(p.CA) > maxCABytes:
		return refusal(ErrInval, "the trust anchor has %d bytes, and the limit is %d", len(p.CA), maxCABytes)
	}
	return nil
}

// encodeResults writes a procedure's result union. failure is nil for FEDFS_OK.
func encodeResults(e *xdr.Encoder, proc procedure, r results, failure *Error) {
	status := statusOK
	if failure != nil {
		status = failure.Status
	}
	e.Uint32(uint32(status))
	switch {
	case proc.looksUp() && (status == statusOK || status == ErrNoCacheUpdate):
		encodeLookup(e, r.lookup)
	case proc.looksUp():
		if status.hasTarget() {
			encodeNSDBName(e, failure.Target)
		}
		if status.hasLDAPCode() {
			e.Uint32(failure.LDAPCode)
		}
	case status != statusOK:
	case proc == procGetNSDBParams:
		encodeParams(e, r.params)
	case proc == procGetLimitedNSDBParams:
		e.Uint32(uint32(r.params.Security))
	}
}

// decodeResults is the reverse of encodeResults. err means that the reply is not one
// of this protocol.
func decodeResults(d *xdr.Decoder, proc procedure) (r results, failure *Error, err error) {
	status := Status(d.Uint32())
	if status != statusOK {
		failure = &Error{Status: status}
	}
	switch {
	case proc.looksUp() && (status == statusOK || status == ErrNoCacheUpdate):
		r.lookup, err = decodeLookup(d)
	case proc.looksUp():
		if status.hasTarget() {
			// A referral may have failed just because its target is no NSDB name.
			failure.Target, _ = decodeNSDBName(d)
		}
		if status.hasLDAPCode() {
			failure.LDAPCode = d.Uint32()
		}
	case status != statusOK:
	case proc == procGetNSDBParams:
		r.params = decodeParams(d)
	case proc == procGetLimitedNSDBParams:
		r.params.Security = NSDBSecurity(d.Uint32())
	}
	if e, ok := errors.AsType[*Error](err); ok {
		err = e.Err // the status is not the server's
	}
	if err = cmp.Or(d.Err(), err, atEnd(d)); err != nil {
		return results{}, nil, fmt.Errorf("the reply to %s is malformed: %w", procedures[proc].name, err)
	}
	return r, failure, nil
}

func encodeLookup(e *xdr.Encoder, l Lookup) {
	encodeFSN(e, l.FSN)
	e.Uint32(uint32(len(l.FSLs)))
	for _, fsl := range l.FSLs {
		e.Uint32(fslNFS)
		e.Fixed(fsl.UUID[:])
		e.Uint32(uint32(fsl.Port))
		e.Text(fsl.Host)
		pathname.Encode(e, fsl.Path)
	}
}

func decodeLookup(d *xdr.Decoder) (l Lookup, err error) {
	if l.FSN, err = decodeFSN(d); err != nil {
		return l, err
	}
	l.FSLs = []FSL{}
	// Other servers have other limits, so only the size of the reply bounds this.
	for range d.Count(d.Len()) {
		kind, id, port := d.Uint32(), decodeUUID(d), d.Uint32()
		if kind != fslNFS || port > math.MaxUint16 {
			return l, fmt.Errorf("an FSL has type %d and port %d", kind, port)
		}
		fsl := FSL{UUID: id, Port: uint16(port), Host: d.Text(maxHostBytes)}
		if fsl.Path, err = pathname.Decode(d); err != nil {
			return l, err
		}
		l.FSLs = append(l.FSLs, fsl)
	}
	return l, nil
}
