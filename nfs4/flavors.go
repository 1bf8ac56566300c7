package nfs4

import (
	"crypto/tls"
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// kerberosService is the first part of the server's principals (RFC 7530 3.3.3).
const kerberosService = "nfs"

// flavor is a security tuple (RFC 5661 2.6.1).
type flavor struct {
	rpc        oncrpc.Flavor
	protection oncrpc.Protection
}

// flavors returns what the whole tree accepts, best first.
func (cfg Config) flavors() ([]flavor, error) {
	names := cfg.Flavors
	switch {
	case len(names) > 0:
	case cfg.Keytab == "":
		names = []string{"sys", "none"}
	default:
		// A mount without sec= takes the first that works, and must not change because
		// the server got a keytab.
		names = []string{"sys", "krb5p", "krb5i", "krb5", "none"}
	}
	var flavors []flavor
	for _, name := range names {
		var f flavor
		switch protection, kerberos := rpcsecgss.ParseFlavor(name); {
		case kerberos && cfg.Keytab == "":
			return nil, fmt.Errorf("nfs4: the flavour %s needs a keytab", name)
		case kerberos:
			f = flavor{oncrpc.FlavorGSS, protection}
		case name == "sys":
			f.rpc = oncrpc.FlavorSys
		case name != "none":
			return nil, fmt.Errorf("nfs4: the flavour %q is not one of sys, none, krb5, krb5i and krb5p", name)
		}
		if !slices.Contains(flavors, f) {
			flavors = append(flavors, f)
		}
	}
	return flavors, nil
}

// transports returns the TLS to offer, if any, and the weakest transport to accept.
func (cfg Config) transports() (*tls.Config, oncrpc.Transport, error) {
	least, most, err := oncrpc.Span(cfg.XprtSec)
	switch {
	case err != nil:
		return nil, 0, fmt.Errorf("nfs4: the transport %w", err)
	case most == oncrpc.Clear:
		return nil, least, nil
	case cfg.TLS == nil && len(cfg.XprtSec) > 0:
		return nil, 0, fmt.Errorf("nfs4: the transport %v needs a certificate", most)
	}
	return cfg.TLS, least, nil
}

// encodeFlavors writes the flavours that the whole tree accepts.
func (c *compound) encodeFlavors() {
	c.res.Uint32(uint32(len(c.server.flavors)))
	for _, f := range c.server.flavors {
		f.encode(c.res)
	}
}

// encode writes f as a secinfo4.
func (f flavor) encode(e *xdr.Encoder) {
	e.Uint32(uint32(f.rpc))
	if f.rpc == oncrpc.FlavorGSS {
		e.Text(gss.Mechanism[2:]) // clients expect it without its tag and length
		e.Uint32(0)               // the default quality of protection
		e.Uint32(rpcsecgss.Service(f.protection))
	}
}

// checkFlavor says whether a caller with a flavour that the tree does not accept may
// go on with an operation that uses the current filehandle (RFC 5661 2.6.3.1.1).
func (c *compound) checkFlavor(op nfsproto.Op) status {
	switch {
	case op == nfsproto.OpSaveFH, op == nfsproto.OpSecInfo, op == nfsproto.OpSecInfoNoName:
		return nfsproto.OK
	case op == nfsproto.OpGetAttr && asksLeaseTime(*c.args):
		return nfsproto.OK
	case op == nfsproto.OpLookup, op == nfsproto.OpLookupP, op == nfsproto.OpOpen:
		return nfsproto.ErrWrongSec
	}
	// No other may return NFS4ERR_WRONGSEC. They get here after an operation that let
	// the filehandle pass and kept it, such as SECINFO on NFSv4.0.
	return nfsproto.ErrAccess
}

// checkPut says whether the operation that has just set the filehandle for such a
// caller must refuse, which depends on the next one.
func (c *compound) checkPut() status {
	defer func(position xdr.Decoder) { *c.args = position }(*c.args)
	for range c.count - c.index - 1 {
		op := nfsproto.Op(c.args.Uint32())
		switch {
		case op == nfsproto.OpSaveFH:
			continue
		case !op.DefinedIn(c.from.Minor), operations[op].rules&putsHandle != 0:
		case op == nfsproto.OpOpen && c.opensByHandle(), c.checkFlavor(op) == nfsproto.ErrAccess:
			return nfsproto.ErrWrongSec
		}
		break
	}
	return nfsproto.OK
}

// asksLeaseTime reports whether a GETATTR is for lease_time alone. Linux asks for that
// with the flavour of its client ID, which is krb5i whatever the mount's, and after a
// server's restart renews its lease only if it gets an answer.
func asksLeaseTime(args xdr.Decoder) bool {
	asked, _ := nfsproto.DecodeBitmap(&args)
	return asked == nfsproto.BitmapOf(nfsproto.AttrLeaseTime)
}

// opensByHandle reads an OPEN as far as its claim, and reports whether that has no name.
func (c *compound) opensByHandle() bool {
	c.args.Fixed(3 * 4) // seqid, access and deny
	c.readStateOwner()
	c.readOpenHow()
	claim := c.args.Uint32()
	return claim == claimPrevious || claim >= claimFH
}
