//go:build linux

package client

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// TestTimesToFollow moves busy mounts of both ways beside one of plain autofs, and logs the
// figures of docs/reference/performance.md.
func TestTimesToFollow(t *testing.T) {
	if os.Getenv("FEDGATE_TEST_ROUNDS") == "" {
		t.Skip("a measurement, which FEDGATE_TEST_ROUNDS asks for")
	}
	rounds, err := strconv.Atoi(os.Getenv("FEDGATE_TEST_ROUNDS"))
	lab.Must(t, err)
	guest.RunFor(t, time.Duration(rounds+1)*5*time.Minute, func(t *testing.T) {
		const plainMap, otherMounts = "/run/auto.plain", 20
		s := site.New(t)
		one := s.FileServer(t, fs1, "rw", "/a")
		s.FileServer(t, fs2, "ro", "/a")
		g := s.Gateway(t, "gw.example.com")
		rig.AddJunction(t, g, "/proj/many/*", fs2+":/a")
		site.Here.Write(t, plainMap, "")
		guest.ReplaceFile(t, "/etc/auto.master.d/plain.autofs", "/plain file:"+plainMap+"\n", 0o644)
		automount := site.MountBothWays(t, "gw.example.com")
		for i := range otherMounts {
			awaitServer(t, fs2, fmt.Sprint("/proj/many/", i))
		}

		times := map[string][]time.Duration{}
		for round := range rounds {
			follower := site.Follow(t) // which has no returns to remember
			var readers []*site.Reader
			begin := func(name, plainLocations string) {
				for _, r := range readers {
					r.Stop()
				}
				site.Here.Write(t, plainMap, name+" -fstype=nfs4 "+plainLocations+"\n")
				automount.Signal(t, syscall.SIGHUP)
				since := time.Now()
				readers = nil
				for _, dir := range append(site.BothWays(name), "/plain/"+name) {
					awaitServer(t, fs1, dir)
					readers = append(readers, site.Read(t, dir))
					readers[len(readers)-1].Await(t, fs1, since)
				}
			}
			// measure counts from the end of an event, which comes at any point between two polls.
			measure := func(name, server string, event func()) {
				time.Sleep(pathinfo.PollInterval + rand.N(pathinfo.PollInterval))
				event()
				since := time.Now()
				for i, way := range []string{"referral", "fedgate client"} {
					times[name+", "+way] = append(times[name+", "+way], readers[i].Await(t, server, since))
				}
				if server == fs1 {
					times[name+", plain autofs"] = append(times[name+", plain autofs"], readers[2].Await(t, server, since))
					return
				}
				if round == 0 {
					time.Sleep(time.Until(since.Add(30 * time.Second)))
				}
				if _, err := readers[2].Reached(server, since); err == nil {
					t.Errorf("%s: plain autofs has moved, which the manual denies", name)
				}
				t.Logf("%s: plain autofs has not moved after %.0f s", name, time.Since(since).Seconds())
			}

			moved, copied := fmt.Sprint("moved", round), fmt.Sprint("copied", round)
			rig.AddJunction(t, g, "/proj/"+moved, fs1+":/a")
			g.Run(t, "junction", "add", "/proj/"+copied, fs1+":/a", "--mirror", fs2+":/a")
			begin(moved, fs1+":/a")
			measure("retarget", fs2, func() {
				site.Here.Write(t, plainMap, moved+" -fstype=nfs4 "+fs2+":/a\n")
				automount.Signal(t, syscall.SIGHUP)
				g.Run(t, "location", "replace", "--no-check", "--under", "/proj/"+moved, fs1, fs2)
			})
			begin(copied, fs1+"(1),"+fs2+"(1000):/a")
			var restore func()
			measure("silent replica", fs2, func() { restore = one.Silence(t) })
			measure("its return", fs1, restore)
			measure("drain", fs2, func() { g.Run(t, "drain", fs1) })
			g.Run(t, "undrain", fs1)
			for _, r := range readers {
				r.Stop()
			}
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", follower.PID()))
			lab.Must(t, cmp.Or(err, follower.Kill()))
			t.Log("the follower's memory:", strings.Fields(strings.Join(regexp.MustCompile(`(VmHWM|VmRSS|RssAnon):.*`).FindAllString(string(status), -1), " ")))
		}
		for _, name := range slices.Sorted(maps.Keys(times)) {
			all := slices.Sorted(slices.Values(times[name]))
			t.Logf("%s: median %.1f s, at most %.1f s", name, all[len(all)/2].Seconds(), all[len(all)-1].Seconds())
		}
	}, "automount", "ip", "tc")
}
