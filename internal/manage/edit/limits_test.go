package edit

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/namespacetest"
)

func TestSiteAndDrainLimits(t *testing.T) {
	ns := namespacetest.New(t)
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	loopback := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)}) }
	for limit, plan := range map[int]func(*namespace.Tx, int) error{
		maxSites:  func(tx *namespace.Tx, i int) error { return Site(tx, fmt.Sprint("s", i), nil) },
		maxDrains: func(tx *namespace.Tx, i int) error { return Drain(tx, loopback(i).String(), true) },
	} {
		_, err := ns.UpdateEach(t.Context(), limit, plan)
		must(err)
		must(ns.Update(t.Context(), func(tx *namespace.Tx) error { return plan(tx, 0) }))
		if err := ns.Try(func(tx *namespace.Tx) error { return plan(tx, limit) }); !errors.Is(err, namespace.ErrLimit) {
			t.Errorf("one more than %d: got %v", limit, err)
		}
	}
	var prefixes []netip.Prefix
	for i := range maxSitePrefixes {
		prefixes = append(prefixes, netip.PrefixFrom(loopback(i), 32))
	}
	site := func(tx *namespace.Tx) error { return Site(tx, "s0", prefixes) }
	must(ns.Try(site))
	prefixes = append(prefixes, netip.MustParsePrefix("::1/128"))
	if err := ns.Try(site); !errors.Is(err, namespace.ErrLimit) {
		t.Errorf("one more prefix: got %v", err)
	}
	if name := strings.Repeat("n", maxSiteName); checkSiteName(name) != nil || checkSiteName(name+"n") == nil {
		t.Error("the longest name is not the limit")
	}
}
