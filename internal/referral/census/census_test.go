package census

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

var (
	epoch = time.Unix(1_800_000_000, 0)
	ann   = netip.MustParseAddr("127.0.0.2")
	bob   = netip.MustParseAddr("::1")
)

func at(seconds int) time.Time { return epoch.Add(time.Duration(seconds) * time.Second) }

func server(host string) fedfs.Server {
	s, _ := fedfs.ParseServer(host)
	return s
}

func page(id byte, hosts ...string) pathinfo.Page {
	p := pathinfo.Page{Follower: pathinfo.Follower{ID: uuid.UUID{id}, Serial: 1}, First: true, Last: true}
	for _, host := range hosts {
		p.Mounts = append(p.Mounts, pathinfo.Mount{Location: fedfs.Location{Server: server(host)}})
	}
	return p
}

func want(t *testing.T, text string, views ...View) {
	t.Helper()
	var got []string
	for _, c := range Merge(views...) {
		got = append(got, fmt.Sprint(c.Server, " ", c.Address, " ", c.State, " ", c.Mounts))
	}
	if strings.Join(got, ", ") != text {
		t.Errorf("got %q, want %q", got, text)
	}
}

func TestAFollowerSupersedesItsReferrals(t *testing.T) {
	c := New(DefaultLimits, epoch, true)
	c.Referred(ann, server("old"), uint32(epoch.Unix()))
	c.Referred(bob, server("old"), uint32(epoch.Unix()))
	c.Reported(ann, page(1, "old", "old"), at(5))
	want(t, "old 127.0.0.2 following 2, old ::1 referred 0", c.View(at(6), time.Hour))
	want(t, "old 127.0.0.2 following 2", c.View(at(8), time.Second))
	want(t, "old 127.0.0.2 silent 2, old ::1 referred 0", c.View(at(60), time.Hour))

	c.Reported(ann, page(1, "new"), at(100))
	onlyOld := func(s fedfs.Server) bool { return s == server("old") }
	want(t, "old ::1 referred 0", c.View(at(200), time.Hour).Only(onlyOld))
	want(t, "new 127.0.0.2 silent 1, old ::1 referred 0", c.View(at(200), time.Hour))

	c.Referred(ann, server("old"), uint32(at(300).Unix())) // after its follower has stopped
	want(t, "old 127.0.0.2 referred 0", c.View(at(3700), time.Hour).Only(onlyOld))
}

func TestTheLatestReportWinsWhateverTheClocks(t *testing.T) {
	const ahead = 5000
	first, second := New(DefaultLimits, epoch, true), New(DefaultLimits, epoch, true)
	first.Reported(ann, page(1, "old"), at(ahead))
	first.Reported(ann, page(2, "other"), at(ahead)) // behind the same NAT
	second.Reported(ann, page(1, "new"), at(30))
	want(t, "new 127.0.0.2 following 1, other 127.0.0.2 silent 1", first.View(at(ahead+31), time.Hour), second.View(at(31), time.Hour))
}

func TestAReportCountsWhenItIsWhole(t *testing.T) {
	c := New(DefaultLimits, epoch, true)
	c.Reported(ann, page(1, "old"), epoch)
	begin, end := page(1, "a"), page(1, "b")
	begin.Last, end.First, begin.Serial, end.Serial = false, false, 2, 2
	for _, p := range []pathinfo.Page{end, begin} {
		if c.Reported(ann, p, epoch); c.Heard(ann, p.Follower, epoch) {
			t.Error("half a report is known")
		}
		want(t, "old 127.0.0.2 following 1", c.View(epoch, time.Hour))
	}
	if c.Reported(ann, end, epoch); !c.Heard(ann, end.Follower, epoch) {
		t.Error("the whole report is not known")
	}
	want(t, "a 127.0.0.2 following 1, b 127.0.0.2 following 1", c.View(epoch, time.Hour))
}

func TestWhatDoesNotFitIsADoubt(t *testing.T) {
	for name, add := range map[string]func(c *Census, i byte){
		"referrals": func(c *Census, i byte) {
			c.Referred(netip.AddrFrom4([4]byte{127, i}), server("a"), uint32(epoch.Unix()))
		},
		"of one address": func(c *Census, i byte) { c.Reported(ann, page(i), epoch) },
		"bytes":          func(c *Census, i byte) { c.Reported(netip.AddrFrom4([4]byte{127, i}), page(i, "a"), epoch) },
		"mounts": func(c *Census, i byte) {
			p := page(1, strings.Fields(strings.Repeat("a ", pathinfo.MaxMounts/2))...)
			p.First, p.Last = i == 0, false
			c.Reported(ann, p, epoch)
		},
	} {
		c := New(Limits{Referrals: 2, PerAddress: 2, Bytes: 1000}, epoch, true)
		for i := range byte(3) {
			if add(c, i); strings.Contains(c.View(epoch, time.Hour).Doubt(time.Hour), "no room") != (i == 2) {
				t.Errorf("%s: with %d, the doubt is %q", name, i+1, c.View(epoch, time.Hour).Doubt(time.Hour))
			}
		}
	}
}

func TestTidyMakesRoomAndSaysSo(t *testing.T) {
	c, now := New(Limits{Referrals: 4, PerAddress: 1, Bytes: 1000}, epoch, true), at(24*3600)
	c.Referred(ann, server("a"), uint32(epoch.Unix()))
	c.Reported(bob, page(1, "a"), epoch)
	c.Tidy(now)
	want(t, "a 127.0.0.2 referred 0, a ::1 silent 1", c.View(now, Memory))
	for _, host := range []string{"b", "c", "d"} {
		c.Referred(ann, server(host), uint32(now.Unix()))
	}
	c.Tidy(now)
	v := c.View(now, Memory)
	if want(t, "b 127.0.0.2 referred 0, c 127.0.0.2 referred 0, d 127.0.0.2 referred 0", v); v.Doubt(time.Hour) != "" || v.Doubt(24*time.Hour) == "" || c.bytes != 0 {
		t.Errorf("it goes back to %v, with %d bytes", v.Since, c.bytes)
	}
}
