// Package adminpeer calls the RFC 7533 admin protocol with none of the project's own
// code: the RPC is go-nfs-client's and the XDR is rasky/go-xdr's.
package adminpeer

import (
	"fmt"
	"io"
	"strings"
	"testing"

	xdr "github.com/rasky/go-xdr/xdr2"
	"github.com/willscott/go-nfs-client/nfs/rpc"
)

// The procedures.
const (
	Null                 = 0
	CreateJunction       = 1
	DeleteJunction       = 2
	LookupJunction       = 3
	SetNSDBParams        = 4
	GetNSDBParams        = 5
	GetLimitedNSDBParams = 6
	CreateReplication    = 7
	DeleteReplication    = 8
	LookupReplication    = 9
)

// The types of RFC 7533 2.
type (
	// NSDBName is FedFsNsdbName.
	NSDBName struct {
		Port uint32
		Host string
	}
	// FSN is FedFsFsn.
	FSN struct {
		UUID [16]byte
		NSDB NSDBName
	}
	// Path is FedFsPath.
	Path struct {
		Type  uint32
		Names []string
	}
	// FSL is FedFsFsl.
	FSL struct {
		Type uint32
		UUID [16]byte
		Port uint32
		Host string
		Path []string
	}
	// Params is FedFsNsdbParams.
	Params struct {
		Security uint32 `xdr:"union"`
		Data     []byte `xdr:"unioncase=1"`
	}
	// CreateArgs is FedFsCreateArgs.
	CreateArgs struct {
		Path Path
		FSN  FSN
	}
	// LookupArgs is FedFsLookupArgs.
	LookupArgs struct {
		Path    Path
		Resolve uint32
	}
	// SetArgs is FedFsSetNsdbParamsArgs.
	SetArgs struct {
		NSDB   NSDBName
		Params Params
	}
)

// SysPath returns a path of type FEDFS_PATH_SYS.
func SysPath(text string) Path {
	return Path{Names: strings.FieldsFunc(text, func(r rune) bool { return r == '/' })}
}

// Statuses returns the names of FedFsStatus by number, without FEDFS_ and FEDFS_ERR_.
func Statuses() []string {
	return strings.Fields(`OK ACCESS BADCHAR BADNAME NAMETOOLONG LOOP BADXDR EXIST INVAL IO NOSPC NOTJUNCT NOTLOCAL
		PERM ROFS SVRFAULT NOTSUPP NSDB_ROUTE NSDB_DOWN NSDB_CONN NSDB_AUTH NSDB_LDAP NSDB_LDAP_VAL NSDB_NONCE
		NSDB_NOFSN NSDB_NOFSL NSDB_RESPONSE NSDB_FAULT NSDB_PARAMS NSDB_LDAP_REFERRAL NSDB_LDAP_REFERRAL_VAL
		NSDB_LDAP_REFERRAL_NOTFOLLOWED NSDB_PARAMS_LDAP_REFERRAL PATH_TYPE_UNSUPP DELAY NO_CACHE UNKNOWN_CACHE NO_CACHE_UPDATE`)
}

// Reply holds the result of any procedure.
type Reply struct {
	Status   string // one of Statuses
	FSN      FSN
	FSLs     []FSL
	Target   NSDBName
	LDAPCode uint32
	Params   Params
}

// Peer is a connection on which each call claims, in AUTH_SYS, to be from root.
type Peer struct{ rpc *rpc.Client }

// Dial connects to HOST:PORT until the test ends.
func Dial(t testing.TB, address string) *Peer {
	t.Helper()
	var err error
	for range 10 { // the library picks a source port, which may be in use
		var c *rpc.Client
		if c, err = rpc.DialTCP("tcp", address, false); err == nil {
			t.Cleanup(c.Close)
			return &Peer{c}
		}
	}
	t.Fatal(err)
	return nil
}

// Call makes a call whose arguments are the XDR of args. It fails the test unless
// the reply is exactly one result of the procedure.
func (p *Peer) Call(t testing.TB, proc uint32, args any) (r Reply) {
	t.Helper()
	body, err := p.rpc.Call(&struct {
		rpc.Header
		Args any
	}{rpc.Header{Rpcvers: 2, Prog: 100418, Vers: 1, Proc: proc, Cred: rpc.NewAuthUnix("peer", 0, 0).Auth()}, args})
	if err != nil {
		t.Fatalf("procedure %d: %v", proc, err)
	}
	read := func(values ...any) {
		for _, v := range values {
			if _, err := xdr.Unmarshal(body, v); err != nil {
				t.Fatalf("procedure %d, status %s: %v", proc, r.Status, err)
			}
		}
	}
	var status uint32
	if proc != Null {
		read(&status)
	}
	if r.Status = fmt.Sprint(status); int(status) < len(Statuses()) {
		r.Status = Statuses()[status]
	}
	read(r.arm(proc)...)
	if rest, _ := io.ReadAll(body); len(rest) > 0 {
		t.Fatalf("procedure %d, status %s: % x is left over", proc, r.Status, rest)
	}
	return r
}

// arm returns the fields that follow the status.
func (r *Reply) arm(proc uint32) []any {
	switch {
	case proc == GetNSDBParams && r.Status == "OK":
		return []any{&r.Params}
	case proc == GetLimitedNSDBParams && r.Status == "OK":
		return []any{&r.Params.Security}
	case proc != LookupJunction && proc != LookupReplication:
		return nil
	}
	return map[string][]any{
		"OK":                        {&r.FSN, &r.FSLs},
		"NO_CACHE_UPDATE":           {&r.FSN, &r.FSLs},
		"NSDB_LDAP_VAL":             {&r.LDAPCode},
		"NSDB_LDAP_REFERRAL":        {&r.Target},
		"NSDB_PARAMS_LDAP_REFERRAL": {&r.Target},
		"NSDB_LDAP_REFERRAL_VAL":    {&r.Target, &r.LDAPCode},
	}[r.Status]
}

// Want is Call for a call that must end in the given status.
func (p *Peer) Want(t testing.TB, status string, proc uint32, args any) Reply {
	t.Helper()
	r := p.Call(t, proc, args)
	if r.Status != status {
		t.Errorf("procedure %d with %.200s: got %s, want %s", proc, fmt.Sprintf("%+v", args), r.Status, status)
	}
	return r
}
