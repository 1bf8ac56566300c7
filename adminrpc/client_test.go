package adminrpc

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/lab/adminpeer"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// canned stands in for a connection. It gives its replies in turn, and the last for ever.
type canned struct {
	replies [][]byte
	sent    [][]byte
}

func (c *canned) Call(_ context.Context, _ uint32, args []byte) ([]byte, error) {
	c.sent = append(c.sent, args)
	return c.replies[min(len(c.sent), len(c.replies))-1], nil
}

func (*canned) Close() error { return nil }

func statusReply(s Status) []byte { return []byte{0, 0, 0, byte(s)} }

func TestClientSendsWhatTheOtherCodecWould(t *testing.T) {
	for _, call := range exampleCalls() {
		rpc := &canned{replies: [][]byte{statusReply(ErrAccess)}}
		if _, err := call.ours(t.Context(), &Client{rpc: rpc}); !errors.Is(err, ErrAccess) {
			t.Errorf("%s: %v", call.backend, err)
		}
		if want := marshal(t, call.args); len(rpc.sent) != 1 || !bytes.Equal(rpc.sent[0], want) {
			t.Errorf("%s: sent % x, want % x", call.backend, rpc.sent, want)
		}
	}
}

func TestClientRetriesDelay(t *testing.T) {
	delay := statusReply(ErrDelay)
	for name, tc := range map[string]struct {
		replies [][]byte
		limit   time.Duration
		want    error
		tries   int
		took    time.Duration
	}{
		"until it succeeds":      {[][]byte{delay, delay, statusReply(statusOK)}, time.Hour, nil, 3, 300 * time.Millisecond},
		"until it is refused":    {[][]byte{delay, statusReply(ErrExist)}, time.Hour, ErrExist, 2, 100 * time.Millisecond},
		"until its context ends": {[][]byte{delay}, time.Second, ErrDelay, 4, time.Second},
		"not for ever":           {[][]byte{delay}, time.Hour, ErrDelay, 18, 61300 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), tc.limit)
				defer cancel()
				rpc, began := &canned{replies: tc.replies}, time.Now()
				err := (&Client{rpc: rpc}).CreateJunction(ctx, testPath, testFSN)
				if !errors.Is(err, tc.want) || errors.Is(err, errMaybeDone) != (err != nil) || len(rpc.sent) != tc.tries || time.Since(began) != tc.took {
					t.Errorf("%v after %d tries and %v", err, len(rpc.sent), time.Since(began))
				}
			})
		})
	}
}

type lookupReply struct {
	Status uint32
	FSN    adminpeer.FSN
	FSLs   []adminpeer.FSL
}

func TestClientAndOtherServersReplies(t *testing.T) {
	lookUp := func(reply []byte) (Lookup, error) {
		return (&Client{rpc: &canned{replies: [][]byte{reply}}}).LookupJunction(t.Context(), testPath, ResolveNSDB)
	}
	whole := marshal(t, lookupReply{0, peerFSN, []adminpeer.FSL{{Host: "Odd Name"}}})
	if got, err := lookUp(whole); err != nil || !reflect.DeepEqual(got, Lookup{testFSN, []FSL{{Host: "Odd Name"}}}) {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := lookUp(statusReply(99)); !errors.Is(err, Status(99)) || !strings.Contains(err.Error(), "status 99") {
		t.Errorf("got %v", err)
	}
	malformed := [][]byte{
		append(bytes.Clone(whole), 0, 0, 0, 0),
		statusReply(ErrNSDBLDAPCode),
		marshal(t, lookupReply{FSN: adminpeer.FSN{NSDB: adminpeer.NSDBName{Host: "127.0.0.1"}}}),
		marshal(t, lookupReply{0, peerFSN, []adminpeer.FSL{{Type: 1}}}),
		marshal(t, lookupReply{0, peerFSN, []adminpeer.FSL{{Port: 65536}}}),
		marshal(t, lookupReply{0, peerFSN, []adminpeer.FSL{{Path: []string{".."}}}}),
	}
	for n := range len(whole) {
		malformed = append(malformed, whole[:n])
	}
	for _, reply := range malformed {
		_, err := lookUp(reply)
		if _, isStatus := errors.AsType[*Error](err); err == nil || isStatus {
			t.Errorf("% x: got %v", reply, err)
		}
	}
}

func FuzzArguments(f *testing.F) {
	for _, call := range exampleCalls() {
		f.Add(uint8(call.proc-1), marshal(f, call.args))
	}
	f.Fuzz(func(t *testing.T, n uint8, data []byte) {
		proc := procedure(n%9 + 1)
		args, err := decodeArguments(xdr.NewDecoder(data), proc)
		if err != nil {
			if e, ok := errors.AsType[*Error](err); !ok || !procedures[proc].errors.has(e.Status) {
				t.Fatalf("%v is not on the list", err)
			}
			return
		}
		var e xdr.Encoder
		encodeArguments(&e, proc, args)
		if again, err := decodeArguments(xdr.NewDecoder(e.Bytes()), proc); err != nil || !reflect.DeepEqual(again, args) {
			t.Fatalf("%+v became %+v, %v", args, again, err)
		}
	})
}

func FuzzResults(f *testing.F) {
	for n := range uint8(9) {
		for _, failure := range []*Error{nil, {Status: ErrNoCacheUpdate}, {Status: ErrReferralCode, Target: testNSDB, LDAPCode: 4}} {
			var e xdr.Encoder
			encodeResults(&e, procedure(n+1), results{testLookup, testParams}, failure)
			f.Add(n, e.Bytes())
		}
	}
	f.Fuzz(func(t *testing.T, n uint8, data []byte) {
		proc := procedure(n%9 + 1)
		r, failure, err := decodeResults(xdr.NewDecoder(data), proc)
		if err != nil {
			return
		}
		var e xdr.Encoder
		encodeResults(&e, proc, r, failure)
		again, failureAgain, err := decodeResults(xdr.NewDecoder(e.Bytes()), proc)
		if err != nil || !reflect.DeepEqual(again, r) || !reflect.DeepEqual(failureAgain, failure) {
			t.Fatalf("%+v, %v became %+v, %v, %v", r, failure, again, failureAgain, err)
		}
	})
}
