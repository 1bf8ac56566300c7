package nfsclient_test

import (
	"context"
	"errors"
	"net"
	"reflect"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/nfs4"
)

const junctionDepth = 200

// chain is a tree of the one path /d/d/d/..., which ends in a junction. A node is
// its depth.
type chain int

func (chain) ID() [16]byte                       { return [16]byte{1} }
func (chain) Root() nfs4.Node                    { return chain(0) }
func (chain) Directory(id nfs4.FileID) nfs4.Node { return chain(id - 1) }
func (chain) Name() string                       { return "d" }
func (chain) Next(nfs4.Cookie) nfs4.Node         { return nil }

func (n chain) Stat() nfs4.Stat {
	id := nfs4.FileID(n + 1)
	if n == junctionDepth {
		return nfs4.Stat{Kind: nfs4.Junction, ID: id, Fileset: id}
	}
	return nfs4.Stat{ID: id, Fileset: 1}
}

func (n chain) Parent() nfs4.Node {
	if n == 0 {
		return nil
	}
	return n - 1
}

func (n chain) Lookup(name []byte) nfs4.Node {
	if string(name) != "d" {
		return nil
	}
	return n + 1
}

func (chain) Cached(nfs4.Query, *nfs4.Referral) bool { return false }

func (chain) Resolve(_ context.Context, q nfs4.Query, r *nfs4.Referral) error {
	if q.Node.Stat().Kind == nfs4.Junction {
		r.Locations = append(r.Locations, nfs4.Location{
			Server: "127.0.0.2", Path: pathname.MustParse("/data"), Writable: true, WriteRank: 3,
		})
	}
	return nil
}

func startOurServer(t *testing.T) (*nfs4.Server, net.Listener) {
	server, err := nfs4.New(nfs4.Config{Tree: chain(0), Locator: chain(0)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(l) }()
	return server, l
}

// The second server stands for the first after a restart.
func TestResume(t *testing.T) {
	first, firstListener := startOurServer(t)
	second, secondListener := startOurServer(t)
	var c *nfsclient.Client
	for i, l := range []net.Listener{firstListener, firstListener, secondListener} {
		var err error
		if c, err = nfsclient.Dial(t.Context(), l.Addr().String(), nfsclient.Options{Minor: 1, Resume: c}); err == nil {
			_, err = c.Resolve(t.Context(), pathname.MustParse("/d"))
		}
		if a, b := first.Stats().Sessions, second.Stats().Sessions; err != nil || a != 1 || b != i/2 {
			t.Fatalf("connection %d leaves %d and %d sessions: %v", i, a, b, err)
		}
	}
	if err := c.Close(); err != nil {
		t.Error(err)
	}
}

func TestAgainstOurServer(t *testing.T) {
	server, l := startOurServer(t)
	junction := pathname.MustParse(strings.Repeat("/d", junctionDepth))
	locations := []nfsclient.Location{{Servers: []string{"127.0.0.2"}, Path: pathname.MustParse("/data")}}
	for minor := range uint32(3) {
		c, err := nfsclient.Dial(t.Context(), l.Addr().String(), nfsclient.Options{Minor: minor})
		if err != nil {
			t.Fatal(err)
		}
		r, err := c.Resolve(t.Context(), pathname.MustParse(junction.String()+"/x"))
		if err != nil {
			t.Fatal(err)
		}
		if !r.Referral || r.Path != junction || r.Root != junction || r.Rest.String() != "/x" ||
			!reflect.DeepEqual(r.Locations, locations) || (r.Info != nil) != (minor > 0) {
			t.Fatalf("4.%d: %+v", minor, r)
		}
		if minor > 0 {
			s := r.Info.Items[0].Servers[0]
			if s.Byte(nfsproto.InfoWriteRank) != 3 || s.Byte(nfsproto.InfoGeneralFlags)&nfsproto.InfoWritable == 0 {
				t.Errorf("4.%d: %+v", minor, s)
			}
		}
		if r, err := c.Resolve(t.Context(), pathname.MustParse("/d")); err != nil || r.Referral || len(r.Locations) > 0 {
			t.Errorf("4.%d: %+v, %v", minor, r, err)
		}
		if _, err := c.Resolve(t.Context(), pathname.MustParse("/d/x")); !errors.Is(err, nfsproto.ErrNoEnt) {
			t.Errorf("4.%d: %v", minor, err)
		}
		if err := c.Close(); err != nil {
			t.Errorf("4.%d: %v", minor, err)
		}
	}
	if stats := server.Stats(); stats.Clients != 0 || stats.Sessions != 0 {
		t.Errorf("left behind: %+v", stats)
	}
}
