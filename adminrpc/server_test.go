package adminrpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/uuid"
	rasky "github.com/rasky/go-xdr/xdr2"
	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/lab/adminpeer"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The same values, in our types and in the independent client's.
var (
	testNSDB, _ = ParseNSDBName("nsdb.example.test")
	testPath    = pathname.MustParse("/a/größe")
	testFSN     = FSN{UUID: uuid.UUID{1, 2, 15: 3}, NSDB: testNSDB}
	testParams  = NSDBParams{NSDBTLS, []byte("anchor")}
	testLookup  = Lookup{testFSN, []FSL{{uuid.UUID{4}, "fs1", 2049, testPath}, {uuid.UUID{5}, "::1", 7, Path{}}}}

	peerNSDB   = adminpeer.NSDBName{Port: 389, Host: "nsdb.example.test"}
	peerPath   = adminpeer.SysPath("/a/größe")
	peerFSN    = adminpeer.FSN{UUID: testFSN.UUID, NSDB: peerNSDB}
	peerParams = adminpeer.Params{Security: 1, Data: []byte("anchor")}
	peerFSLs   = []adminpeer.FSL{{UUID: [16]byte{4}, Port: 2049, Host: "fs1", Path: peerPath.Names}, {UUID: [16]byte{5}, Port: 7, Host: "::1"}}
)

// scripted is a Backend that notes its calls, and answers as it is told.
type scripted struct {
	mu     sync.Mutex
	err    error
	lookup Lookup
	calls  []string
}

func (b *scripted) answer(lookup Lookup, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lookup, b.err = lookup, err
}

func (b *scripted) note(call ...any) (Lookup, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.calls = append(b.calls, strings.TrimSpace(fmt.Sprintln(call...)))
	return b.lookup, b.err
}

func (b *scripted) wantCalls(t *testing.T, want ...string) {
	t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if !slices.Equal(b.calls, want) {
		t.Errorf("the backend got %.200q, want %q", b.calls, want)
	}
	b.calls = nil
}

func second[T any](_ T, err error) error { return err }

func (b *scripted) CreateJunction(_ context.Context, p Path, fsn FSN) error {
	return second(b.note("CreateJunction", p, fsn))
}

func (b *scripted) DeleteJunction(_ context.Context, p Path) error {
	return second(b.note("DeleteJunction", p))
}

func (b *scripted) LookupJunction(_ context.Context, p Path, r Resolve) (Lookup, error) {
	return b.note("LookupJunction", p, r)
}

func (b *scripted) CreateReplication(_ context.Context, p Path, fsn FSN) error {
	return second(b.note("CreateReplication", p, fsn))
}

func (b *scripted) DeleteReplication(_ context.Context, p Path) error {
	return second(b.note("DeleteReplication", p))
}

func (b *scripted) LookupReplication(_ context.Context, p Path, r Resolve) (Lookup, error) {
	return b.note("LookupReplication", p, r)
}

func (b *scripted) SetNSDBParams(_ context.Context, name NSDBName, p NSDBParams) error {
	return second(b.note("SetNSDBParams", name, p.Security, len(p.CA)))
}

func (b *scripted) GetNSDBParams(_ context.Context, name NSDBName) (NSDBParams, error) {
	return testParams, second(b.note("GetNSDBParams", name))
}

func admitAll(Call) (func(error), error) { return nil, nil }

func start(t *testing.T, admit func(Call) (func(error), error)) (*scripted, string) {
	t.Helper()
	b := &scripted{lookup: testLookup}
	s, err := NewServer(ServerConfig{Backend: b, Admit: admit})
	if err != nil {
		t.Fatal(err)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error)
	go func() { served <- s.Serve(l) }()
	t.Cleanup(func() {
		if err := errors.Join(s.Close(), <-served); !errors.Is(err, ErrServerClosed) {
			t.Error(err)
		}
	})
	return b, l.Addr().String()
}

func dial(t *testing.T, address string, cfg ClientConfig) *Client {
	t.Helper()
	c, err := Dial(t.Context(), address, cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// The lists of RFC 7533 5.2.3 to 5.10.3, with the NSDB_PARAMS of 5.2.2 and 5.5.2.
const (
	createList = `ACCESS BADCHAR BADNAME NAMETOOLONG LOOP BADXDR EXIST INVAL IO NOSPC NOTLOCAL PERM ROFS SVRFAULT PATH_TYPE_UNSUPP NOTSUPP DELAY NSDB_PARAMS`
	deleteList = `ACCESS BADCHAR BADNAME NAMETOOLONG LOOP BADXDR INVAL IO NOTJUNCT NOTLOCAL PERM ROFS SVRFAULT PATH_TYPE_UNSUPP NOTSUPP DELAY`
	lookupList = `ACCESS BADCHAR BADNAME NAMETOOLONG LOOP BADXDR INVAL IO NOTJUNCT NOTLOCAL PERM SVRFAULT NSDB_ROUTE NSDB_DOWN NSDB_CONN
		NSDB_AUTH NSDB_LDAP NSDB_LDAP_VAL NSDB_NONCE NSDB_NOFSN NSDB_NOFSL NSDB_RESPONSE NSDB_FAULT NSDB_PARAMS NSDB_LDAP_REFERRAL
		NSDB_LDAP_REFERRAL_VAL NSDB_LDAP_REFERRAL_NOTFOLLOWED NSDB_PARAMS_LDAP_REFERRAL PATH_TYPE_UNSUPP NOTSUPP DELAY NO_CACHE UNKNOWN_CACHE`
	setList = `ACCESS BADCHAR BADNAME BADXDR INVAL IO NOSPC SVRFAULT NOTSUPP DELAY`
	getList = `ACCESS BADCHAR BADNAME BADXDR INVAL IO SVRFAULT NSDB_PARAMS NOTSUPP DELAY`
)

// exampleCall is a valid call of one procedure.
type exampleCall struct {
	proc    uint32
	errors  string
	needs   Access
	args    any
	ours    func(context.Context, *Client) (any, error)
	backend string
	result  any
	reply   adminpeer.Reply
}

func exampleCalls() []exampleCall {
	create, lookup := adminpeer.CreateArgs{Path: peerPath, FSN: peerFSN}, adminpeer.LookupArgs{Path: peerPath, Resolve: 2}
	found, to := adminpeer.Reply{FSN: peerFSN, FSLs: peerFSLs}, " /a/größe "+testFSN.String()
	type ctx = context.Context
	return []exampleCall{
		{1, createList, AccessChange, create, func(x ctx, c *Client) (any, error) { return nil, c.CreateJunction(x, testPath, testFSN) },
			"CreateJunction" + to, nil, adminpeer.Reply{}},
		{2, deleteList, AccessChange, peerPath, func(x ctx, c *Client) (any, error) { return nil, c.DeleteJunction(x, testPath) },
			"DeleteJunction /a/größe", nil, adminpeer.Reply{}},
		{3, lookupList + " NO_CACHE_UPDATE", AccessLook, lookup, func(x ctx, c *Client) (any, error) { return c.LookupJunction(x, testPath, ResolveNSDB) },
			"LookupJunction /a/größe 2", testLookup, found},
		{4, setList, AccessChange, adminpeer.SetArgs{NSDB: peerNSDB, Params: peerParams}, func(x ctx, c *Client) (any, error) { return nil, c.SetNSDBParams(x, testNSDB, testParams) },
			"SetNSDBParams nsdb.example.test tls 6", nil, adminpeer.Reply{}},
		{5, getList, AccessParams, peerNSDB, func(x ctx, c *Client) (any, error) { return c.GetNSDBParams(x, testNSDB) },
			"GetNSDBParams nsdb.example.test", testParams, adminpeer.Reply{Params: peerParams}},
		{6, getList, AccessLook, peerNSDB, func(x ctx, c *Client) (any, error) { return c.GetLimitedNSDBParams(x, testNSDB) },
			"GetNSDBParams nsdb.example.test", NSDBTLS, adminpeer.Reply{Params: adminpeer.Params{Security: 1}}},
		{7, createList, AccessChange, create, func(x ctx, c *Client) (any, error) { return nil, c.CreateReplication(x, testPath, testFSN) },
			"CreateReplication" + to, nil, adminpeer.Reply{}},
		{8, deleteList, AccessChange, peerPath, func(x ctx, c *Client) (any, error) { return nil, c.DeleteReplication(x, testPath) },
			"DeleteReplication /a/größe", nil, adminpeer.Reply{}},
		{9, lookupList, AccessLook, lookup, func(x ctx, c *Client) (any, error) { return c.LookupReplication(x, testPath, ResolveNSDB) },
			"LookupReplication /a/größe 2", testLookup, found},
	}
}

func wantSame(t *testing.T, what string, got, want any) {
	t.Helper()
	if fmt.Sprintf("%+v", got) != fmt.Sprintf("%+v", want) { // a nil list is an empty one
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func TestEachProcedure(t *testing.T) {
	b, address := start(t, admitAll)
	peer := adminpeer.Dial(t, address)
	peer.Want(t, "OK", adminpeer.Null, struct{}{})
	for _, c := range []*Client{dial(t, address, ClientConfig{}), dial(t, address, ClientConfig{NFSPaths: true})} {
		for _, call := range exampleCalls() {
			call.reply.Status = "OK"
			wantSame(t, call.backend, peer.Call(t, call.proc, call.args), call.reply)
			if got, err := call.ours(t.Context(), c); err != nil || !reflect.DeepEqual(got, call.result) {
				t.Errorf("%s: got %v, %v", call.backend, got, err)
			}
			b.wantCalls(t, call.backend, call.backend)
		}
	}
}

func TestEachStatusOfEachProcedure(t *testing.T) {
	b, address := start(t, admitAll)
	peer, c := adminpeer.Dial(t, address), dial(t, address, ClientConfig{})
	for _, call := range exampleCalls() {
		for number, name := range append(adminpeer.Statuses(), "38")[1:] {
			status := Status(number + 1)
			b.answer(testLookup, fmt.Errorf("wrapped: %w", &Error{Status: status, Target: testNSDB, LDAPCode: 51}))
			want := adminpeer.Reply{Status: name}
			switch listed := slices.Contains(strings.Fields(call.errors), name); {
			case name == "NO_CACHE_UPDATE" && call.proc == adminpeer.LookupReplication:
				want = adminpeer.Reply{Status: "OK", FSN: peerFSN, FSLs: peerFSLs}
			case !listed && (name == "NOSPC" || name == "ROFS"):
				want.Status = "IO"
			case !listed:
				want.Status = "SVRFAULT"
			case name == "NO_CACHE_UPDATE":
				want.FSN, want.FSLs = peerFSN, peerFSLs
			case name == "NSDB_LDAP_VAL":
				want.LDAPCode = 51
			case name == "NSDB_LDAP_REFERRAL_VAL":
				want.Target, want.LDAPCode = peerNSDB, 51
			case strings.HasSuffix(name, "LDAP_REFERRAL"):
				want.Target = peerNSDB
			}
			wantSame(t, call.backend+" "+name, peer.Call(t, call.proc, call.args), want)
			if want.Status == "DELAY" || want.Status == "OK" {
				continue
			}
			result, err := call.ours(t.Context(), c)
			e, ok := errors.AsType[*Error](err)
			if !ok || e.Status.Name() != "FEDFS_ERR_"+want.Status || e.LDAPCode != want.LDAPCode || e.Target.Host() != want.Target.Host {
				t.Errorf("%s: our client got %v, want %+v", call.backend, err, want)
			}
			if want.FSLs != nil {
				wantSame(t, call.backend, result, testLookup)
			}
		}
	}
}

func TestOddAnswersOfABackend(t *testing.T) {
	b, address := start(t, admitAll)
	peer, args := adminpeer.Dial(t, address), adminpeer.LookupArgs{Path: peerPath}
	for want, err := range map[string]error{"SVRFAULT": errors.New("other"), "NOTJUNCT": ErrNotJunction, "NSDB_LDAP_REFERRAL": ErrReferral} {
		b.answer(Lookup{}, err)
		wantSame(t, want, peer.Call(t, adminpeer.LookupJunction, args), adminpeer.Reply{Status: want})
	}
	long := FSL{Host: "fs", Path: pathname.MustParse(strings.Repeat("/"+strings.Repeat("x", 15), 256))}
	b.answer(Lookup{testFSN, slices.Repeat([]FSL{long}, 256)}, nil)
	peer.Want(t, "SVRFAULT", adminpeer.LookupJunction, args)
}

func TestBadArguments(t *testing.T) {
	b, address := start(t, admitAll)
	peer, name := adminpeer.Dial(t, address), strings.Repeat("x", 255)
	for status, paths := range map[string][]adminpeer.Path{
		"PATH_TYPE_UNSUPP": {{Type: 2}},
		"BADNAME":          {{Names: []string{""}}, {Names: []string{"a", ".."}}, {Type: 1, Names: []string{"."}}},
		"BADCHAR":          {{Names: []string{"a/b"}}, {Names: []string{"\xff"}}, {Names: []string{"a\x00"}}},
		"NAMETOOLONG": {
			{Names: []string{name + "x"}}, {Names: slices.Repeat([]string{"x"}, 257)},
			{Names: append(slices.Repeat([]string{name}, 15), name[1:], "x")},
		},
	} {
		for _, path := range paths {
			for _, procs := range [][3]uint32{{1, 2, 3}, {7, 8, 9}} {
				peer.Want(t, status, procs[0], adminpeer.CreateArgs{Path: path, FSN: peerFSN})
				peer.Want(t, status, procs[1], path)
				peer.Want(t, status, procs[2], adminpeer.LookupArgs{Path: path})
			}
		}
	}
	for status, names := range map[string][]adminpeer.NSDBName{
		"INVAL":   {{Port: 65536, Host: "a"}},
		"BADCHAR": {{Host: "a\xff"}, {Host: "a\nb"}},
		"BADNAME": {{}, {Host: "127.0.0.1"}, {Host: "::1"}, {Host: "[::1]"}, {Host: "a:389"}, {Host: name}, {Host: strings.Repeat(name, 5)}},
	} {
		for _, nsdb := range names {
			create := adminpeer.CreateArgs{Path: peerPath, FSN: adminpeer.FSN{NSDB: nsdb}}
			for proc, args := range map[uint32]any{1: create, 4: adminpeer.SetArgs{NSDB: nsdb}, 5: nsdb, 6: nsdb, 7: create} {
				peer.Want(t, status, proc, args)
			}
		}
	}
	for _, params := range []adminpeer.Params{{Security: 2}, {Security: 1}, {Security: 1, Data: make([]byte, maxCABytes+1)}} {
		peer.Want(t, "INVAL", adminpeer.SetNSDBParams, adminpeer.SetArgs{NSDB: peerNSDB, Params: params})
	}
	b.wantCalls(t)

	peer.Want(t, "OK", adminpeer.SetNSDBParams, adminpeer.SetArgs{
		NSDB: adminpeer.NSDBName{Port: 65535, Host: "Bücher.Example."}, Params: adminpeer.Params{Security: 1, Data: make([]byte, maxCABytes)},
	})
	b.wantCalls(t, "SetNSDBParams xn--bcher-kva.example:65535 tls 262144")
	peer.Want(t, "OK", adminpeer.DeleteJunction, adminpeer.Path{Names: slices.Repeat([]string{name}, 16)})
	peer.Want(t, "OK", adminpeer.DeleteJunction, adminpeer.Path{Names: slices.Repeat([]string{"x"}, 256)})
}

func TestResolveTypeCountsOnlyForAJunction(t *testing.T) {
	b, address := start(t, admitAll)
	peer, args := adminpeer.Dial(t, address), adminpeer.LookupArgs{Resolve: 3}
	peer.Want(t, "INVAL", adminpeer.LookupJunction, args)
	b.answer(Lookup{}, ErrNotJunction)
	peer.Want(t, "NOTJUNCT", adminpeer.LookupJunction, args)
	b.wantCalls(t, "LookupJunction / 0", "LookupJunction / 0")
}

func marshal(t testing.TB, v any) []byte {
	t.Helper()
	var buf bytes.Buffer
	if _, err := rasky.Marshal(&buf, v); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func TestArgumentsThatDoNotDecodeChangeNothing(t *testing.T) {
	b, address := start(t, admitAll)
	c := dial(t, address, ClientConfig{})
	wantBadXDR := func(proc uint32, args []byte) {
		if reply, err := c.rpc.Call(t.Context(), proc, args); string(reply) != "\x00\x00\x00\x06" {
			t.Errorf("procedure %d with % x: got % x, %v", proc, args, reply, err)
		}
	}
	for _, call := range exampleCalls() {
		whole := marshal(t, call.args)
		for n := 0; n < len(whole); n += 4 {
			wantBadXDR(call.proc, whole[:n])
		}
		wantBadXDR(call.proc, append(whole, 0, 0, 0, 0))
	}
	// Another encoding of the same things: a path with no type, and an FSN with more fields.
	wantBadXDR(adminpeer.CreateJunction, marshal(t, struct {
		Path           []string
		UUID, NSDB, DN string
	}{[]string{"a"}, string(testFSN.UUID[:]), "nsdb.example.test", "o=fedfs"}))
	if _, err := c.rpc.Call(t.Context(), 10, nil); !errors.Is(err, oncrpc.ErrProcUnavail) {
		t.Errorf("procedure 10: %v", err)
	}
	b.wantCalls(t)
}

func TestClosedByDefault(t *testing.T) {
	b, address := start(t, nil)
	peer := adminpeer.Dial(t, address)
	peer.Want(t, "OK", adminpeer.Null, struct{}{})
	for _, call := range exampleCalls() {
		peer.Want(t, "ACCESS", call.proc, call.args)
		peer.Want(t, "ACCESS", call.proc, struct{}{})
	}
	b.wantCalls(t)
}

func TestAdmitSeesCallsAndOutcomes(t *testing.T) {
	calls, outcomes := make(chan Call, 1), make(chan error, 1)
	_, address := start(t, func(c Call) (func(error), error) {
		calls <- c
		return func(err error) { outcomes <- err }, nil
	})
	peer := adminpeer.Dial(t, address)
	for _, call := range exampleCalls() {
		peer.Want(t, "OK", call.proc, call.args)
		got, err := <-calls, <-outcomes
		if err != nil || got.Needs != call.needs || got.Local.String() != address || got.Principal != "" || got.Protected ||
			!strings.Contains(got.Arguments, `path="/a/größe"`) && !strings.Contains(got.Arguments, "nsdb=nsdb.example.test") {
			t.Errorf("%s: got %+v, %v", call.backend, got, err)
		}
	}
	peer.Want(t, "BADXDR", adminpeer.DeleteJunction, struct{}{})
	if got, err := <-calls, <-outcomes; got.Procedure != "FEDFS_DELETE_JUNCTION" || got.Arguments != "" || !errors.Is(err, ErrBadXDR) {
		t.Errorf("got %+v, %v", got, err)
	}
}
