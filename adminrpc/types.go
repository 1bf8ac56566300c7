// Package adminrpc is the administration protocol for federated file systems
// (RFC 7533): ONC RPC program 100418, version 1, over TCP.
//
// A Server checks each call's arguments and hands them to a Backend. A Client works
// with any server of the protocol.
package adminrpc

import (
	"fmt"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// The numbers under which a server is known to rpcbind.
const (
	Program = 100418
	Version = 1
)

// kerberosService is the first part of a server's principal. RFC 7533 names none;
// this is the one that fedfs-utils asks for.
const kerberosService = "fedfs-admin"

type (
	// Path is an absolute path. The zero value is the root.
	Path = pathname.Path
	// FSN names a fileset: a UUID, and the NSDB that holds it.
	FSN = fedfs.FSN
	// NSDBName is the canonical host name and port of an NSDB, so that names that
	// RFC 7533 4.1 calls equal are ==.
	NSDBName = fedfs.NSDBName
)

// ParsePath reads an absolute path.
func ParsePath(text string) (Path, error) { return pathname.Parse(text) }

// ParseNSDBName reads HOST[:PORT].
func ParseNSDBName(text string) (NSDBName, error) { return fedfs.ParseNSDBName(text) }

// FSL is one location of a fileset. A Client leaves Host and Port as the server sent
// them: Host may hold any bytes, and some servers send 0 for port 2049.
type FSL struct {
	UUID uuid.UUID `json:"uuid"`
	Host string    `json:"host"`
	Port uint16    `json:"port"`
	Path Path      `json:"path"`
}

// Lookup is the result of a look-up.
type Lookup struct {
	FSN  FSN   `json:"fsn"`
	FSLs []FSL `json:"fsls"`
}

// Resolve says where a look-up gets its FSLs from (RFC 7533 5.4.2).
type Resolve uint32

// The ways to resolve.
const (
	ResolveNone  Resolve = iota // nowhere
	ResolveCache                // the server's cache, and never the NSDB
	ResolveNSDB                 // the NSDB, and never the cache, which is updated
)

// NSDBSecurity says how connections to an NSDB are protected.
type NSDBSecurity uint32

// The values of FedFsConnectionSec.
const (
	NSDBPlain NSDBSecurity = iota
	NSDBTLS                // StartTLS
)

func (s NSDBSecurity) String() string {
	switch s {
	case NSDBPlain:
		return "none"
	case NSDBTLS:
		return "tls"
	}
	return fmt.Sprintf("unknown (%d)", uint32(s))
}

// NSDBParams says how a server connects to an NSDB.
type NSDBParams struct {
	Security NSDBSecurity
	// CA is the trust anchor for NSDBTLS, in DER. Several may follow one another.
	CA []byte
}

// procedure is a procedure's number.
type procedure uint32

const (
	procNull procedure = iota
	procCreateJunction
	procDeleteJunction
	procLookupJunction
	procSetNSDBParams
	procGetNSDBParams
	procGetLimitedNSDBParams
	procCreateReplication
	procDeleteReplication
	procLookupReplication
)

// statusSet has the bit of each status that it holds.
type statusSet uint64

func (set statusSet) has(s Status) bool { return set>>s&1 != 0 }

// The lists of errors in RFC 7533 5, by what they have in common.
const (
	anyErrors statusSet = 1<<ErrAccess | 1<<ErrBadChar | 1<<ErrBadName | 1<<ErrBadXDR | 1<<ErrInval |
		1<<ErrIO | 1<<ErrServerFault | 1<<ErrNotSupported | 1<<ErrDelay
	pathErrors = anyErrors | 1<<ErrNameTooLong | 1<<ErrLoop | 1<<ErrNotLocal | 1<<ErrPerm | 1<<ErrPathType
	// 5.2.2 and 5.5.2 ask for NSDB_PARAMS, though 5.2.3 and 5.5.3 do not list it.
	createErrors = pathErrors | 1<<ErrExist | 1<<ErrNoSpace | 1<<ErrReadOnly | 1<<ErrNSDBParams
	deleteErrors = pathErrors | 1<<ErrNotJunction | 1<<ErrReadOnly
	nsdbErrors   = 1<<(ErrReferralParams+1) - 1<<ErrNSDBRoute
	lookupErrors = pathErrors | nsdbErrors | 1<<ErrNotJunction | 1<<ErrNoCache | 1<<ErrUnknownCache
)

type procedureInfo struct {
	name   string
	needs  Access
	errors statusSet
}

var procedures = [...]procedureInfo{
	procNull:                 {name: "FEDFS_NULL"},
	procCreateJunction:       {"FEDFS_CREATE_JUNCTION", AccessChange, createErrors},
	procDeleteJunction:       {"FEDFS_DELETE_JUNCTION", AccessChange, deleteErrors},
	procLookupJunction:       {"FEDFS_LOOKUP_JUNCTION", AccessLook, lookupErrors | 1<<ErrNoCacheUpdate},
	procCreateReplication:    {"FEDFS_CREATE_REPLICATION", AccessChange, createErrors},
	procDeleteReplication:    {"FEDFS_DELETE_REPLICATION", AccessChange, deleteErrors},
	procLookupReplication:    {"FEDFS_LOOKUP_REPLICATION", AccessLook, lookupErrors},
	procSetNSDBParams:        {"FEDFS_SET_NSDB_PARAMS", AccessChange, anyErrors | 1<<ErrNoSpace},
	procGetNSDBParams:        {"FEDFS_GET_NSDB_PARAMS", AccessParams, anyErrors | 1<<ErrNSDBParams},
	procGetLimitedNSDBParams: {"FEDFS_GET_LIMITED_NSDB_PARAMS", AccessLook, anyErrors | 1<<ErrNSDBParams},
}
