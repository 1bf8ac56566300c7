package rank_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

func fsls(t *testing.T, infos ...fedfs.Info) (list []fedfs.FSL) {
	for i, info := range infos {
		location, err := fedfs.ParseLocation(fmt.Sprintf("127.0.0.%d:/data", i+2))
		if err != nil {
			t.Fatal(err)
		}
		list = append(list, fedfs.FSL{Location: location, Info: info})
	}
	return list
}

func order(p rank.Policy, list []fedfs.FSL, client int) (indexes []int) {
	for _, place := range p.Order(nil, list, netip.AddrFrom4([4]byte{127, 1, byte(client >> 8), byte(client)}), func(int) rank.Standing { return rank.Standing{} }) {
		indexes = append(indexes, place.Index)
	}
	return indexes
}

func TestKeys(t *testing.T) {
	list := fsls(t,
		fedfs.Info{Writable: true, Going: true},
		fedfs.Info{ReadRank: 1, WriteRank: 0},
		fedfs.Info{ReadRank: 0, ReadOrder: 9, WriteRank: 9},
		fedfs.Info{Writable: true, WriteRank: 2, ReadRank: 2},
		fedfs.Info{Writable: true, WriteRank: 1, WriteOrder: 2, ReadOrder: 1},
		fedfs.Info{Writable: true, WriteRank: 1, WriteOrder: 1, ReadOrder: 2},
	)
	for client := range 20 {
		if got, want := order(rank.Policy{}, list, client), []int{5, 4, 3, 2, 1, 0}; !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
		if got, want := order(rank.Policy{PreferRead: true}, list, client), []int{4, 5, 2, 1, 3, 0}; !slices.Equal(got, want) {
			t.Fatalf("for reading: got %v, want %v", got, want)
		}
	}
}

func TestEqualsShareClients(t *testing.T) {
	const clients = 9000
	list := fsls(t, fedfs.Info{}, fedfs.Info{}, fedfs.Info{})
	var share [3]int
	for client := range clients {
		first := order(rank.Policy{}, list, client)[0]
		share[first]++
		if first != 2 && order(rank.Policy{}, list[:2], client)[0] != first {
			t.Fatalf("client %d moved when another's location went", client)
		}
	}
	if slices.Min(share[:]) < clients/3*95/100 {
		t.Errorf("shares %v", share)
	}
}
