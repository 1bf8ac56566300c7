package resolver_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

// replicas is one NSDB name with several loopback addresses.
type replicas struct {
	name      resolver.NSDBName
	addresses []netip.Addr
}

func (r *replicas) lookUp(context.Context, string) ([]netip.Addr, error) { return r.addresses, nil }

func (r *replicas) next() netip.AddrPort {
	r.addresses = append(r.addresses, netip.AddrFrom4([4]byte{127, 0, 39, byte(1 + len(r.addresses))}))
	return netip.AddrPortFrom(r.addresses[len(r.addresses)-1], r.name.Port())
}

// add gives the name an address that leads to s, and counts the connections to it.
func (r *replicas) add(t *testing.T, s *slapd.Server) *atomic.Int32 {
	listener, err := net.Listen("tcp", r.next().String())
	must(t, err)
	var (
		count  atomic.Int32
		relays sync.WaitGroup
	)
	t.Cleanup(func() {
		listener.Close()
		relays.Wait()
	})
	relays.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			count.Add(1)
			far, err := net.Dial("tcp", s.Name.Address())
			if err != nil {
				near.Close()
				continue
			}
			for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
				relays.Go(func() {
					_, _ = io.Copy(ends[0], ends[1])
					ends[0].Close()
				})
			}
		}
	})
	return &count
}

// addSilent gives the name an address that drops new connections, since its queue is full.
func (r *replicas) addSilent(t *testing.T) {
	at := r.next()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	must(t, err)
	t.Cleanup(func() { syscall.Close(fd) })
	must(t, syscall.Bind(fd, &syscall.SockaddrInet4{Port: int(at.Port()), Addr: at.Addr().As4()}))
	must(t, syscall.Listen(fd, 0))
	conn, err := net.Dial("tcp", at.String())
	must(t, err)
	t.Cleanup(func() { conn.Close() })
}

func TestBadFirstAddress(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"hangs", "hangs with TLS", "wrong certificate with TLS", "silent", "refuses"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			secure := strings.HasSuffix(fault, "TLS")
			good, set, tried := slapd.Start(t, slapd.Config{TLS: secure}), &replicas{name: slapd.FreeName(t)}, new(atomic.Int32)
			switch fault {
			case "silent":
				set.addSilent(t)
				set.addSilent(t)
				set.addSilent(t)
			case "refuses":
				set.next()
			default:
				bad := slapd.Start(t, slapd.Config{TLS: secure})
				if tried = set.add(t, bad); strings.HasPrefix(fault, "hangs") {
					bad.Pause(t)
				}
			}
			set.add(t, good)
			// With this time-out, a resolver that waits for the bad address does not pass.
			r := newRigWith(t, resolver.Config{Timeout: 10 * lab.Patience, LookUp: set.lookUp})
			r.set(set.name, good.Params())
			ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
			defer cancel()
			fsn := resolver.FSN{UUID: good.AddFileset(t, 0, "nfs://127.0.0.2//a").UUID, NSDB: set.name}
			_, err := r.Resolve(ctx, fsn)
			must(t, err)

			// On a busy machine the good address can lose its head start, but not every time.
			lab.Eventually(t, func() error {
				before := tried.Load()
				for range 3 {
					_, err := r.Check(ctx, set.name) // which connects afresh
					must(t, err)
				}
				if tried.Load() != before {
					return errors.New("the good address is not remembered")
				}
				return nil
			})
		})
	}
}

func TestAddressInUseHangs(t *testing.T) {
	t.Parallel()
	set, fsn := &replicas{name: slapd.FreeName(t)}, resolver.FSN{UUID: uuid.New()}
	servers := map[string]*slapd.Server{}
	for _, path := range []string{"/a", "/b"} {
		servers[path] = slapd.Start(t, slapd.Config{Preload: slapd.FilesetLDIF(slapd.NCE, fsn.UUID, 0, "nfs://127.0.0.2/"+path)})
		set.add(t, servers[path])
	}
	r := newRigWith(t, resolver.Config{Timeout: 5 * shortTimeout, LookUp: set.lookUp})
	fsn.NSDB = set.name
	r.set(set.name, resolver.NSDBParams{})
	ask := func() string {
		fileset, err := r.Refresh(t.Context(), fsn)
		must(t, err)
		return fileset.FSLs[0].Location.Path.String()
	}
	first := ask()
	servers[first].Pause(t)
	second := ask()
	if state := r.state(t, set.name); second == first || !state.Up || state.Failures != 0 {
		t.Fatalf("got %s and then %s, with the state %+v", first, second, state)
	}
	servers[second].Pause(t)
	e := r.wantFailure(t, fsn, resolver.ErrDown)
	lab.WantText(t, e.Error(), "at 127.0.39.1: no answer", "at 127.0.39.2: no answer")
	servers[first].Resume(t)
	r.eventuallyResolves(t, fsn)
}

func TestEachNSDBGetsOnlyItsOwnLogin(t *testing.T) {
	t.Parallel()
	a, b := slapd.Start(t, slapd.Config{Global: "loglevel stats"}), slapd.Start(t, slapd.Config{Global: "loglevel stats", LDAPS: true})
	r := newRigWith(t, resolver.Config{Timeout: patience, Login: func(name resolver.NSDBName) resolver.Login {
		return map[resolver.NSDBName]resolver.Login{a.Name: {BindDN: a.AdminDN, PasswordFile: a.PasswordFile}}[name]
	}}, b)
	r.set(a.Name, resolver.NSDBParams{FollowReferrals: true})
	id := b.AddFileset(t, 0, "nfs://127.0.0.2//b").UUID
	fsn := refer(t, a, id, b.URL)
	r.wantLocations(t, fsn, "127.0.0.2:/b")
	// The log is in order, so with the search in it, so is any bind of that connection.
	binds := func(s *slapd.Server) (n int) {
		lab.Eventually(t, func() error {
			before, _, found := strings.Cut(s.Log(), `SRCH base="fedfsFsnUuid`)
			if n = strings.Count(before, "mech=SIMPLE"); !found {
				return errors.New("no search in the log")
			}
			return nil
		})
		return n
	}
	if atA, atB := binds(a), binds(b); atA != 2 || atB != 1 { // one each is the test's own
		t.Errorf("%d and %d binds, want 2 and 1", atA, atB)
	}
}

func TestClosingAContextThatHadAnNCEIsAFault(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{
		Contexts: []string{slapd.Suffix, "o=b"}, Databases: map[string]string{"o=b": "database config\nrootdn cn=admin," + slapd.Suffix},
	})
	s.AddNCE(t, "o=b", "o=b")
	r, fsn := newRig(t, s), s.AddFileset(t, 0, "nfs://127.0.0.2//a")
	r.wantLocations(t, fsn, "127.0.0.2:/a")
	s.Load(t, "dn: olcDatabase={1}mdb,cn=config\nchangetype: modify\nadd: olcRequires\nolcRequires: authc\n")
	for range 2 {
		r.wantFailure(t, fsn, resolver.ErrLDAP)
		if _, err := r.Check(t.Context(), s.Name); !errors.Is(err, resolver.ErrClosed) {
			t.Errorf("the check gives %v", err)
		}
	}
}
