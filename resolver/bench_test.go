package resolver_test

import (
	"sync/atomic"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

// BenchmarkColdResolution compares the resolver with a plain go-ldap client that makes
// the same search of the same slapd. The FSNs have a TTL of 0, so nothing is cached.
func BenchmarkColdResolution(b *testing.B) {
	s, ids := startFilled(b, 1000, "", "nfs://127.0.0.2//a", "nfs://127.0.0.3//a")
	var next atomic.Uint32
	b.Run("resolver", func(b *testing.B) {
		r := newRig(b, s)
		b.RunParallel(func(pb *testing.PB) {
			for pb.Next() {
				fsn := resolver.FSN{UUID: ids[next.Add(1)%1000], NSDB: s.Name}
				if fileset, err := r.Resolve(b.Context(), fsn); err != nil || len(fileset.FSLs) != 2 {
					b.Error(fileset, err)
					return
				}
			}
		})
	})
	b.Run("go-ldap", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			conn, err := ldap.DialURL(s.URL)
			if err != nil {
				b.Error(err)
				return
			}
			defer conn.Close()
			for pb.Next() {
				result, err := conn.Search(&ldap.SearchRequest{
					BaseDN: slapd.FSNDN(s.NCE, ids[next.Add(1)%1000]), Scope: ldap.ScopeWholeSubtree, Filter: "(objectClass=*)",
				})
				if err != nil || len(result.Entries) != 3 {
					b.Error(result, err)
					return
				}
			}
		})
	})
}
