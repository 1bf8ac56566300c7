//go:build linux

package nsdb

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

// outageJunctions is so many that a time-out for each would outlast lab.Patience.
const outageJunctions = 100

// nsdbOutage is a gateway whose NSDB is about to fail. The filesets have a TTL of 0,
// so the gateway's cache hides nothing.
type nsdbOutage struct {
	g    *lab.Gateway
	nsdb *slapd.Server
	fsns []uuid.UUID
}

func TestNSDBOutage(t *testing.T) {
	guest.RunFor(t, 15*time.Minute, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		o := &nsdbOutage{}
		var ldif strings.Builder
		for range outageJunctions {
			id := uuid.New()
			o.fsns = append(o.fsns, id)
			ldif.WriteString(slapd.FilesetLDIF(slapd.NCE, id, 0, "nfs://"+guest.FileServerIPv4+"//export"))
		}
		o.nsdb = slapd.Start(t, slapd.Config{Preload: ldif.String()})
		o.g = guest.StartGateway(t, lab.GatewayConfig{})
		o.g.Run(t, "nsdb", "add", o.nsdb.Name.String())
		for i, id := range o.fsns {
			o.addJunction(t, fmt.Sprint("/many/", i), id)
		}
		rig.AddJunction(t, o.g, "/many/builtin", guest.OnFiles("/export"))

		t.Run("stopped", func(t *testing.T) { o.run(t, "stopped", o.nsdb.Stop, o.nsdb.Restart) })
		t.Run("silent", func(t *testing.T) { o.run(t, "silent", o.nsdb.Pause, o.nsdb.Resume) })
		t.Run("others do not wait", o.othersDoNotWait)
	}, "slapd")
}

func (o *nsdbOutage) addJunction(t *testing.T, path string, id uuid.UUID) {
	t.Helper()
	client := control.NewClient(o.g.State)
	defer client.Close()
	_, err := control.AddJunction.Call(t.Context(), client,
		manage.AddJunctionRequest{Path: pathname.MustParse(path), FSN: fedfs.FSN{UUID: id, NSDB: o.nsdb.Name}})
	lab.Must(t, err)
}

// run meets the outage with junctions in three states: "used" is mounted, "seen" has
// been looked up but not entered, and those in /many are new to the client.
func (o *nsdbOutage) run(t *testing.T, kind string, begin, end func(testing.TB)) {
	mounts := map[string]string{}
	own := func(version string) string { return "/" + kind + "/" + version }
	for _, version := range guest.Versions() {
		o.addJunction(t, own(version)+"/used", o.fsns[0])
		o.addJunction(t, own(version)+"/seen", o.fsns[1])
		mnt := guest.Mount(t, o.g.Addr(), "/", "vers="+version)
		mounts[version] = mnt
		lab.Must(t, lab.Holds(mnt+own(version)+"/used/file", "found"))
		_, err := os.Lstat(mnt + own(version) + "/seen")
		lab.Must(t, err)
	}

	begin(t)
	o.g.Restart(t)
	guest.EachVersion(t, func(t *testing.T, version string) {
		mnt, dir := mounts[version], mounts[version]+own(version)
		lab.Must(t, lab.Holds(dir+"/used/file", "found"))
		rig.AddJunction(t, o.g, own(version)+"/added", guest.OnFiles("/export"))
		// Linux sees the change, and so looks up every name in the directory again.
		lab.Must(t, unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t)))
		began := time.Now()
		lab.Must(t, lab.Holds(dir+"/used/file", "found"))
		t.Logf("the mount in use, after its parent changed: %v", time.Since(began))
		o.g.Await(t, "no locations.*"+own(version)+"/used")
		guest.WantSource(t, dir+"/used", guest.OnFiles("/export"))
		lab.Must(t, lab.Holds(dir+"/added/file", "found"))

		// Which error it is depends on the kernel.
		for _, junction := range []string{mnt + "/many/7", dir + "/seen"} {
			_, err := os.ReadFile(junction + "/file")
			t.Log(err)
			if err == nil || errors.Is(err, syscall.ESTALE) {
				t.Errorf("entering %s: %v", junction, err)
			}
		}
	})
	// Only now, since the log is sampled, and listings would crowd out the lines awaited above.
	for version, mnt := range mounts {
		began := time.Now()
		listing := lab.Try(t, lab.Command("ls", "-l", mnt+"/many"))
		t.Logf("ls -l on %s took %v", version, time.Since(began))
		if got := len(lab.Lines(listing.Stdout)); got != outageJunctions+2 { // with the total and "builtin"
			t.Errorf("ls -l has %d lines: %v", got, listing)
		}
		lab.Must(t, lab.Holds(mnt+"/many/builtin/file", "found"))
		lab.Must(t, lab.Absent(mnt+"/many/unknown"))
	}

	end(t)
	began := time.Now()
	lab.Eventually(t, func() error { return lab.Holds(mounts["4.2"]+"/many/0/file", "found") })
	t.Logf("recovered after %v", time.Since(began))
	// At the first try: the client must not have cached the failure.
	for version, mnt := range mounts {
		for _, junction := range []string{"/many/7", own(version) + "/seen", own(version) + "/used"} {
			lab.Must(t, lab.Holds(mnt+junction+"/file", "found"))
		}
	}
}

// othersDoNotWait has look-ups wait for a silent NSDB without limit, so that whatever
// queued behind them would never end.
func (o *nsdbOutage) othersDoNotWait(t *testing.T) {
	o.nsdb.Pause(t)
	o.g.Args = append(o.g.Args, "--nsdb-timeout", "1h")
	o.g.Restart(t)
	var waiting []*lab.Process
	for _, version := range guest.Versions() {
		mnt := guest.Mount(t, o.g.Addr(), "/", "vers="+version)
		cat := lab.Start(t, lab.Command("cat", mnt+"/many/9/file"))
		lab.Eventually(t, func() error {
			stack, err := os.ReadFile(fmt.Sprintf("/proc/%d/stack", cat.PID()))
			if err == nil && !strings.Contains(string(stack), "fs_locations") {
				err = fmt.Errorf("cat does not wait for locations:\n%s", stack)
			}
			return err
		})
		lab.Run(t, "cat", mnt+"/many/builtin/file")
		lab.Must(t, lab.Absent(mnt+"/many/unknown"))
		waiting = append(waiting, cat)
	}
	o.nsdb.Resume(t)
	for _, cat := range waiting {
		if status := cat.Wait(t); status != 0 || cat.Log() != "found" {
			t.Errorf("the cat that waited ended with status %d: %s", status, cat.Log())
		}
	}
}
