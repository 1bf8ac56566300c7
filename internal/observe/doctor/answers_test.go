package doctor

import (
	"context"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

func TestOnlyWhatIsKnownIsAFault(t *testing.T) {
	var s server
	for err, want := range map[error]Kind{
		nfsproto.ErrNoEnt: MissingPath, nfsproto.ErrNotDir: MissingPath, nfsproto.ErrMoved: DeadEnd,
		nfsproto.ErrPerm: Unchecked, nfsproto.ErrAccess: Unchecked, nfsproto.ErrWrongSec: Unchecked,
		nfsproto.ErrSymlink: Unchecked, nfsproto.ErrServerFault: Unchecked,
	} {
		if got := s.understand(nil, fmt.Errorf("LOOKUP: %w", err)).trouble.Kind; got != want || !isAboutPath(err) {
			t.Errorf("%v for a path is %s, want %s", err, got, want)
		}
	}
	for err, want := range map[error]Kind{
		oncrpc.AuthTooWeak: Unchecked, nfsproto.ErrDelay: Unchecked, syscall.EMFILE: Unchecked, nfsclient.ErrBadReply: Unchecked,
		oncrpc.ErrProgUnavail: TargetDown, oncrpc.ErrConnLost: TargetDown, context.DeadlineExceeded: TargetDown,
	} {
		if got := s.failure(err).trouble.Kind; got != want || isAboutPath(err) {
			t.Errorf("%v from a server is %s, want %s", err, got, want)
		}
	}
}

func TestVersionsOnBothSides(t *testing.T) {
	s := server{minor: 1, lacks: []uint32{2, 0}}
	for options, want := range map[string]int{"vers=4": 2, "vers=4.0": 1, "vers=4.1": 0} {
		if v := s.versionTroubles(mountopt.MustParse(options)); len(v) != want {
			t.Errorf("with %s, got %+v", options, v)
		}
	}
	if v := s.versionTroubles(mountopt.List{}); len(v) != 2 || v[0].Kind != MinorVersion || !strings.Contains(v[0].Problem, "4.2") ||
		v[1].Kind != OlderMinorVersion || !strings.Contains(v[1].Problem, "4.0") {
		t.Errorf("got %+v", v)
	}
}

// A server can refer each path to new ones without end, so that no junction comes twice.
func TestEndlessReferrals(t *testing.T) {
	name, _ := fedfs.ParseServer("127.0.0.1")
	r := &run{servers: map[service]*server{}}
	s := r.server(name, mountopt.List{})
	for range 2 * maxSteps * maxFollowed {
		w := walk{run: r}
		if o := w.mount(fedfs.Location{Server: name}, nil); !o.waiting {
			if o.trouble == nil || o.trouble.Kind != TooDeep {
				t.Errorf("got %+v", o)
			}
			return
		}
		for path := range s.wanted {
			s.answers[path] = &answer{junction: path}
			for i := range maxFollowed {
				next := pathname.MustParse(fmt.Sprintf("%s/%d", path, i))
				s.answers[path].locations = append(s.answers[path].locations, fedfs.Location{Server: name, Path: next})
			}
		}
		clear(s.wanted)
	}
	t.Error("the walk does not end")
}

func TestParseWireServer(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1": "192.0.2.1", "192.0.2.1.8.1": "192.0.2.1", "192.0.2.1.78.81": "192.0.2.1:20049",
		"2001:db8::1.0.1": "[2001:db8::1]:1", "Files.Example.Test": "files.example.test", "": "", "a b": "",
	} {
		if got, ok := parseWireServer(text); ok != (want != "") || ok && got.String() != want {
			t.Errorf("%q gave %v, %v; want %q", text, got, ok, want)
		}
	}
}

func FuzzParseWireServer(f *testing.F) {
	for _, seed := range []string{"192.0.2.1.8.1", "::1.255.255", "fe80::1%a.1.1", "a.b.c", "...."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if server, ok := parseWireServer(text); ok {
			if again, err := fedfs.ParseServer(server.String()); err != nil || again != server {
				t.Errorf("%q gave %v, which reads as %v, %v", text, server, again, err)
			}
		}
	})
}
