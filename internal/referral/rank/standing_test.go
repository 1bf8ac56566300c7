package rank_test

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

func TestEachKeyOutweighsTheRest(t *testing.T) {
	type location struct {
		fedfs.Info
		rank.Standing
	}
	var (
		writable = fedfs.Info{Writable: true}
		worst    = location{fedfs.Info{ReadRank: 255, ReadOrder: 255}, rank.Standing{Cost: math.MaxUint32}}
		down     = rank.Standing{Down: true}
		drained  = rank.Standing{Drained: true}
		keep     = rank.Policy{KeepWritableFirst: true}
	)
	for name, tc := range map[string]struct {
		policy        rank.Policy
		ahead, behind location
		key           rank.Key
	}{
		"usable, drained": {rank.Policy{}, worst, location{writable, drained}, rank.ByState},
		"usable, going":   {rank.Policy{}, worst, location{Info: fedfs.Info{Writable: true, Going: true}}, rank.ByState},
		"drained, down":   {rank.Policy{}, location{worst.Info, drained}, location{writable, down}, rank.ByState},
		"going is as drained": {
			rank.Policy{}, location{Standing: drained}, location{Info: fedfs.Info{Going: true, ReadOrder: 1}}, rank.ByOrder,
		},
		"writable": {rank.Policy{}, location{fedfs.Info{Writable: true, WriteRank: 255}, worst.Standing}, location{}, rank.ByWritable},
		"rank":     {rank.Policy{}, location{fedfs.Info{ReadOrder: 255}, worst.Standing}, location{Info: fedfs.Info{ReadRank: 1}}, rank.ByRank},
		"site":     {rank.Policy{}, location{Info: fedfs.Info{ReadOrder: 255}}, location{Standing: rank.Standing{Cost: 1}}, rank.BySite},
		"far site": {rank.Policy{}, location{}, location{Standing: worst.Standing}, rank.BySite},
		"order":    {rank.Policy{}, location{}, location{Info: fedfs.Info{ReadOrder: 128}}, rank.ByOrder},

		"kept although down":      {keep, location{writable, down}, location{}, rank.ByWritable},
		"kept, but behind a peer": {keep, location{Info: fedfs.Info{Writable: true, WriteRank: 9}}, location{writable, down}, rank.ByState},
		"not kept if drained":     {keep, worst, location{writable, drained}, rank.ByState},
		"kept, then drained":      {keep, location{Info: writable}, location{writable, drained}, rank.ByState},
	} {
		for _, pair := range [][]location{{tc.ahead, tc.behind}, {tc.behind, tc.ahead}} {
			list := fsls(t, pair[0].Info, pair[1].Info)
			places := tc.policy.Order(nil, list, netip.IPv6Loopback(), func(i int) rank.Standing { return pair[i].Standing })
			if pair[places[0].Index] != tc.ahead || rank.DecidedBy(places, 0) != tc.key || rank.DecidedBy(places, 1) != tc.key {
				t.Errorf("%s: %+v came first, by %s", name, pair[places[0].Index], rank.DecidedBy(places, 0))
			}
		}
	}
}

func TestDecidedBy(t *testing.T) {
	list := fsls(t, fedfs.Info{Writable: true}, fedfs.Info{}, fedfs.Info{}, fedfs.Info{Going: true})
	places := rank.Policy{}.Order(nil, list, netip.IPv6Loopback(), func(int) rank.Standing { return rank.Standing{} })
	var got []rank.Key
	for i := range places {
		got = append(got, rank.DecidedBy(places, i))
	}
	got = append(got, rank.DecidedBy(places[:1], 0))
	if want := []rank.Key{rank.ByWritable, rank.ByHash, rank.ByState, rank.ByState, rank.Alone}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestCosts(t *testing.T) {
	sites := rank.NewSites(map[string]namespace.Site{"a": {Costs: map[string]uint32{"b": 0, "gone": 1}}, "b": {}, "c": {Costs: map[string]uint32{"a": 7}}})
	for pair, want := range map[string]uint32{"aa": 0, "ab": 0, "ba": 0, "ac": 7, "ca": 7, "bc": 100, "a?": 100, "?a": 100, "??": 100} {
		if got := sites.Named(pair[:1]).Cost(sites.Named(pair[1:])); got != want {
			t.Errorf("%s: got %d, want %d", pair, got, want)
		}
	}
}

// TestLongestMatch compares with a search through all prefixes.
func TestLongestMatch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	address := func() netip.Addr {
		if b := byte(random.IntN(256)); random.IntN(2) == 0 {
			return netip.AddrFrom4([4]byte{b})
		}
		return netip.AddrFrom16([16]byte{byte(random.IntN(256))})
	}
	for range 300 {
		stored, names := map[string]namespace.Site{}, map[netip.Prefix]string{}
		for i := range random.IntN(30) {
			if prefix, _ := address().Prefix(random.IntN(9)); names[prefix] == "" {
				names[prefix] = strconv.Itoa(i)
				stored[names[prefix]] = namespace.Site{Prefixes: []netip.Prefix{prefix}}
			}
		}
		sites := rank.NewSites(stored)
		for range 50 {
			addr, want, longest := address(), "", -1
			for prefix, name := range names {
				if prefix.Contains(addr) && prefix.Bits() > longest {
					want, longest = name, prefix.Bits()
				}
			}
			for _, spelled := range []netip.Addr{addr, netip.AddrFrom16(addr.As16()), addr.WithZone("eth0")} {
				if got := sites.Of(spelled).Name(); got != want {
					t.Fatalf("%s in %v: got %q, want %q", spelled, names, got, want)
				}
			}
		}
	}
}
