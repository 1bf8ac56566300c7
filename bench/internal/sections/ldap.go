//go:build linux

package main

import (
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-ldap/ldap/v3"
	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/namespace"
)

// searchers is how many searches are in flight, which is also how many connections
// the gateway makes to an NSDB.
const searchers = 16

// nsdb is a slapd with a fileset for each of the first junctions, and a store with
// those junctions.
type nsdb struct {
	*slapd.Server
	fsns  []uuid.UUID
	store string
}

// startNSDB makes filesets that may be cached, and after them some with a TTL of 0.
func (s *section) startNSDB(cached, uncached int) *nsdb {
	n := new(nsdb)
	var ldif strings.Builder
	for i := range cached + uncached {
		ttl := uint32(3600)
		if i >= cached {
			ttl = 0
		}
		locations := s.locations(junction(i))
		n.fsns = append(n.fsns, uuid.New())
		ldif.WriteString(slapd.FilesetLDIF(slapd.NCE, n.fsns[i], ttl, locations[0].URI(), locations[1].URI()))
	}
	n.Server = slapd.Start(s, slapd.Config{Preload: ldif.String()})
	n.store = s.buildStore(1+len(n.fsns), func(tx *namespace.Tx, i int) error {
		if i == 0 {
			return tx.SetNSDB(n.Name, n.Params())
		}
		return addJunction(tx, junction(i-1), fedfs.FSN{UUID: n.fsns[i-1], NSDB: n.Name})
	})
	return n
}

func (s *section) measureLDAP() {
	const few = 1000
	many := max(s.Size(10_000), few)
	n := s.startNSDB(many, few)
	all := junctions(many + few)
	s.search(n, many)
	turns := []turn{func() { s.add(figures.Cold, figures.PlainLDAP, figures.Rate, s.search(n, many)) }}
	for _, b := range []build{s.today(), s.release()} {
		warm, cold := s.startGateway(b, n.store), s.startGateway(b, n.store)
		cached := bench.Config{Address: warm.Addr(), ServerPID: warm.PID(), Junctions: all[:few]}
		uncached := cached
		uncached.Junctions = all[many:]
		s.warm(cached)
		turns = append(turns, func() {
			cold.Restart(s) // which empties its cache
			cfg := bench.Config{Address: cold.Addr(), ServerPID: cold.PID(), Junctions: all[:many], Workload: bench.Cold}
			s.record(figures.Cold, b.name, s.run(cfg, shape(figures.Cold, searchers, 1), s.Duration))
		})
		turns = append(turns, s.turns(shape("TTL 0", searchers, 1), plain(b.name, uncached))...)
		turns = append(turns, s.turns(shape(figures.Cached, searchers, 1), plain(b.name, cached))...)
	}
	s.interleave(turns)
}

// search makes the gateway's search for each of the first count FSNs, for as long as
// a turn lasts, and returns how many were answered a second.
func (s *section) search(n *nsdb, count int) float64 {
	conns := make([]*ldap.Conn, searchers)
	for i := range conns {
		conn, err := ldap.DialURL(n.URL)
		s.must(err)
		defer conn.Close()
		conns[i] = conn
	}
	var answered atomic.Int64
	var all errgroup.Group
	began := time.Now()
	for first, conn := range conns {
		all.Go(func() error {
			for i := first; i < count && time.Since(began) < s.Duration; i += searchers {
				base := slapd.FSNDN(n.NCE, n.fsns[i])
				found, err := conn.Search(&ldap.SearchRequest{BaseDN: base, Scope: ldap.ScopeWholeSubtree, Filter: "(objectClass=*)"})
				if err != nil {
					return err
				}
				if len(found.Entries) != 3 {
					return fmt.Errorf("%s has %d entries, want an FSN and two FSLs", base, len(found.Entries))
				}
				answered.Add(1)
			}
			return nil
		})
	}
	s.must(all.Wait())
	return float64(answered.Load()) / time.Since(began).Seconds()
}
