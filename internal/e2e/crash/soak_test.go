//go:build linux

package crash

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	// soakVariable holds a duration for which TestSoak goes on.
	soakVariable = "FEDGATE_TEST_SOAK"
	soakWorkers  = 4
	soakCycles   = 300 // in a lap
	soakLaps     = 4   // at least, after one to warm up
	soakNames    = 10  // wildcard names in a cycle
	// soakSlack is the growth of the heap that counts as none: 64 bytes for each
	// cycle of the shortest soak.
	soakSlack = 64 * soakCycles * soakLaps
)

// gatewayProfile fetches one of Go's profiles from the control socket.
func gatewayProfile(t *testing.T, g *lab.Gateway, name string) string {
	t.Helper()
	client := http.Client{Timeout: lab.Patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(g.State, control.SocketName))
		},
	}}
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://fedgate/debug/pprof/"+name, nil)
	lab.Must(t, err)
	reply, err := client.Do(request)
	lab.Must(t, err)
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	lab.Must(t, err)
	return string(text)
}

type soakSample struct{ Heap, Goroutines, Files int }

// sampleIdle waits until the gateway has let go of its clients, and measures it.
func sampleIdle(t *testing.T, g *lab.Gateway) soakSample {
	t.Helper()
	client := control.NewClient(g.State)
	defer client.Close()
	lab.Eventually(t, func() error {
		s, err := control.GetStatus.Call(t.Context(), client, control.None{})
		if err == nil && s.Connections+s.Clients+s.Sessions > 0 {
			err = fmt.Errorf("%d connections, %d clients and %d sessions are left", s.Connections, s.Clients, s.Sessions)
		}
		return err
	})
	figure := func(profile, pattern string) int {
		match := regexp.MustCompile(pattern).FindStringSubmatch(gatewayProfile(t, g, profile))
		if match == nil {
			t.Fatalf("%s has no %s", profile, pattern)
		}
		n, err := strconv.Atoi(match[1])
		lab.Must(t, err)
		return n
	}
	gatewayProfile(t, g, "heap?gc=1&debug=1") // it takes two collections to empty a sync.Pool
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", g.PID()))
	lab.Must(t, err)
	return soakSample{figure("heap?gc=1&debug=1", `# HeapAlloc = (\d+)`), figure("goroutine?debug=1", `total (\d+)`), len(files)}
}

// soakCycle uses a connection, a session, a junction and some wildcard
// names that the gateway has never seen, and leaves none of them in use.
func soakCycle(ctx context.Context, g *lab.Gateway, n int) error {
	admin := control.NewClient(g.State)
	defer admin.Close()
	dir := pathname.MustParse(fmt.Sprint("/churn/", n))
	junction := pathname.MustParse(dir.String() + "/j")
	// Servers recur, since the namespace remembers up to 10,000 that it has parsed.
	location, err := fedfs.ParseLocation(fmt.Sprintf("127.0.0.%d:/export/%d", 2+n%250, n))
	if err != nil {
		return err
	}
	if _, err := control.AddJunction.Call(ctx, admin, manage.AddJunctionRequest{Path: junction, Locations: []fedfs.Location{location}}); err != nil {
		return err
	}
	client, err := nfsclient.Dial(ctx, g.Addr(), nfsclient.Options{Minor: uint32(n % 3)})
	if err != nil {
		return err
	}
	targets := map[string]string{junction.String(): fmt.Sprint("/export/", n)}
	for i := range soakNames {
		targets[fmt.Sprintf("/home/u%d-%d", n, i)] = fmt.Sprintf("/homes/u%d-%d", n, i)
	}
	for path, want := range targets {
		got, err := client.Resolve(ctx, pathname.MustParse(path))
		if err != nil || len(got.Locations) != 1 || got.Locations[0].Path.String() != want {
			return errors.Join(fmt.Errorf("%s: got %+v", path, got), err, client.Close())
		}
	}
	_, junctionErr := control.RemoveJunction.Call(ctx, admin, manage.PathRequest{Path: junction})
	_, dirErr := control.Rmdir.Call(ctx, admin, manage.PathRequest{Path: dir})
	return errors.Join(junctionErr, dirErr, client.Close())
}

func TestSoak(t *testing.T) {
	t.Parallel()
	g := startShippedGateway(t, "")
	rig.AddJunction(t, g, "/home/*", "127.0.0.2:/homes/&")
	until := time.Now()
	if text := os.Getenv(soakVariable); text != "" {
		length, err := time.ParseDuration(text)
		lab.Must(t, err)
		until = until.Add(length)
	}
	var first, last soakSample
	for lap := 0; lap <= soakLaps || time.Now().Before(until); lap++ {
		workers, ctx := errgroup.WithContext(t.Context())
		workers.SetLimit(soakWorkers)
		for i := range soakCycles {
			workers.Go(func() error { return soakCycle(ctx, g, lap*soakCycles+i) })
		}
		lab.Must(t, workers.Wait())
		if last = sampleIdle(t, g); lap == 0 {
			first = last
		}
		t.Logf("after %d cycles: %+v", (lap+1)*soakCycles, last)
	}
	// What is merely slow to go, such as a closing connection, is no leak.
	lab.Eventually(t, func() error {
		if last = sampleIdle(t, g); last.Heap > first.Heap+soakSlack || last.Goroutines > first.Goroutines || last.Files > first.Files {
			return fmt.Errorf("the gateway grew from %+v to %+v", first, last)
		}
		return nil
	})
}
