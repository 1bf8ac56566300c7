package lookup

import (
	"context"
	"fmt"
	"net/netip"
	"testing"

	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
)

// answers is a gateway that knows these paths.
type answers map[string]pathinfo.Answer

func (g answers) Call(ctx context.Context, _ uint32, args []byte) ([]byte, error) {
	return pathinfo.Serve(func(_ context.Context, _ netip.Addr, path pathname.Path) pathinfo.Answer {
		for at := path; !at.IsRoot(); at, _ = at.Split() {
			if a := g[at.String()]; a.Kind == pathinfo.Link && a.Depth == 0 {
				a.Depth = uint32(at.Len())
				return a
			}
		}
		return g[path.String()]
	})(ctx, netip.Addr{}, args)
}

func TestLinks(t *testing.T) {
	link := func(target string) pathinfo.Answer { return pathinfo.Answer{Kind: pathinfo.Link, Target: target} }
	g := answers{
		"/p/near": link("x/j"), "/p/x/up": link("../near"), "/p/abs": link("/q/j"), "/p/round": link("../p/x/j"), "/p/x/j": junction("in"),
		"/p/out": link("../q"), "/q/j": junction("out"), "/q/down": link("j"), "/q/up": link("../r"), "/r": junction("r"),
		"/p/nowhere": link("../none"), "/p/al": link("../home/alice"), "/p/h": link("../home"), "/home/alice": junction("wild"),
		"/loop": link("loop"), "/liar": {Kind: pathinfo.Link, Target: "x", Depth: 2}, "/.domainroot/d.test/l": link("../../r"),
		fmt.Sprint("/", maxLinks+1): junction("end"),
	}
	for i := range maxLinks + 1 {
		g[fmt.Sprint("/", i)] = link(fmt.Sprint(i + 1))
	}
	top := new(pathname.MustParse("/p"))
	for _, c := range []struct {
		source string
		top    *pathname.Path
		want   string
	}{
		{"g:/p/near", top, "x/j"}, {"g:/p/x/up", top, "../near"}, {"g:/p/abs", top, "/q/j"}, {"g:/p/nowhere", top, "../none"},
		{"g:/p/round", top, "g:/p/x/j at in:/&"}, {"g:/p/out/j", top, "g:/q/j at out:/&"},
		{"g:/p/out/down", top, "j"}, {"g:/p/out/up", top, "g:/r at r:/&"},
		{"g:/p/al", top, "g:/home/alice at wild:/alice"}, {"g:/p/h/alice", top, "g:/home/alice at wild:/&"},
		{"g:/p/x/up", nil, "g:/p/x/j at in:/&"}, {"g:/p/abs", nil, "g:/q/j at out:/&"}, {"g:/p/nowhere", nil, ""},
		{"g:/1", nil, "g:/41 at end:/&"}, {"g:/0", nil, ""}, {"g:/loop", nil, ""}, {"d.test/l", nil, ""}, {"g:/liar", nil, "refused"},
	} {
		s := source(t, c.source)
		r, err := Request{Source: s, Top: c.top}.follow(t.Context(), g)
		got := r.Target
		if err != nil {
			got = "refused"
		} else if r.Kind == pathinfo.Junction {
			got = fmt.Sprint(r.Origin(s), " at ", r.Locations[0].Where)
		}
		if got != c.want {
			t.Errorf("%s within %v gave %q (%v), want %q", c.source, c.top, got, err, c.want)
		}
	}
}
