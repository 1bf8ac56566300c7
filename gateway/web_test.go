package gateway

import (
	"context"
	"errors"
	"fmt"
	"html"
	"io"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/observe/web"
	"github.com/fedgate/fedgate/internal/pathname"
)

func withHTTP(c *Config) { c.HTTPListen = "127.0.0.1:0" }

// fetch makes a request over the connection that dial names, and returns the status and the body.
func (o observed) fetch(network, address, method, url string) (int, string) {
	o.t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}}}
	request, err := http.NewRequestWithContext(o.t.Context(), method, url, nil)
	o.must(err)
	reply, err := client.Do(request)
	o.must(err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	o.must(err)
	return reply.StatusCode, string(body)
}

func (o observed) httpAddress() string { return o.addresses(httpService)[0].String() }

func (o observed) page(path string, wantStatus int, wantTexts ...string) string {
	o.t.Helper()
	status, body := o.fetch("tcp", o.httpAddress(), http.MethodGet, "http://localhost"+path)
	if status != wantStatus || slices.ContainsFunc(wantTexts, func(text string) bool { return !strings.Contains(body, text) }) {
		o.t.Fatalf("%.100s gave %d, want %d with %q:\n%s", path, status, wantStatus, wantTexts, body)
	}
	return body
}

func (o observed) awaitMetric(line string) {
	o.t.Helper()
	lab.Eventually(o.t, func() error {
		if !strings.Contains(o.page("/metrics", 200), "\n"+line+"\n") {
			return errors.New("no metric " + line)
		}
		return nil
	})
}

func TestHTTPMetrics(t *testing.T) {
	g := startObserved(t, withHTTP, func(c *Config) { c.ProbeInterval = Duration(20 * time.Millisecond) })
	files, dead, nsdb := startObserved(t), refusingServer(t), slapd.FreeName(t)
	g.refer("/a", "nfs://"+dead+"//a", files.at("/"))
	g.referToFSN("/b", fedfs.FSN{UUID: uuid.New(), NSDB: nsdb}, fedfs.NSDBParams{})
	g.page("/healthz", 200, "ok")
	g.page("/readyz?current", 200, "ready")
	g.page("/metrics", 200, `fedgate_nsdbs{state="unknown"} 1`, "fedgate_junctions 2\n", "go_goroutines")

	c, err := nfsclient.Dial(t.Context(), g.server(), nfsclient.Options{Minor: 1})
	g.must(err)
	defer c.Close()
	for _, path := range []string{"/a", "/b"} {
		_, err = c.Resolve(t.Context(), pathname.MustParse(path))
		g.must(err)
	}
	g.page("/metrics", 200, `fedgate_nfs_operations_total{op="GETFH",status="NFS4ERR_MOVED"} 2`, "fedgate_nfs_clients 1\n",
		"fedgate_cache_misses_total 1\n", fmt.Sprintf(`fedgate_nsdb_up{nsdb="%s"} 0`, nsdb))
	g.page("/metrics", 200, `fedgate_referrals_total{answer="immediate"} 1`, `fedgate_referral_duration_seconds_count{answer="waited"} 1`,
		"fedgate_referrals_empty_total 1\n")
	g.awaitMetric(fmt.Sprintf(`fedgate_target_up{server="%s"} 0`, dead))
	g.awaitMetric(fmt.Sprintf(`fedgate_target_up{server="%s"} 1`, files.server()))
	g.page("/servers", 200, "1 down", "connection refused")
	g.page("/nsdbs", 200, nsdb.String(), `class="badge down">down`)
}

func TestHTTPWhileCutOffFromEtcd(t *testing.T) {
	cluster := etcd.Start(t, etcd.Config{Members: 1})
	g := startObserved(t, withHTTP, func(c *Config) { c.Etcd = []string{cluster.URLs()} })
	g.awaitMetric("fedgate_group_current 1")
	g.page("/readyz?current", 200)
	g.diagnose(doctor.Options{})
	g.page("/group", 200, `up">current`, "<code>"+g.state.Name()+`</code> <span class="tag">this one`)
	cluster.Members[0].Kill(t)
	g.awaitMetric("fedgate_group_current 0")
	g.page("/readyz", 200, "cut-off")
	g.page("/readyz?current", 503, "cut-off")
	g.page("/", 200, "not up to date with etcd", `href="./group"`)
	g.page("/group", 200, `down">cut-off`, "known only through etcd")
	g.diagnose(doctor.Options{}, "group ")
}

func TestStatusPageNeedsItsSetting(t *testing.T) {
	private, public := startObserved(t, withHTTP), startObserved(t, withHTTP, func(c *Config) { c.HTTPPublicPage = true })
	for host, want := range map[string]int{
		"localhost": 200, "LocalHost:80": 200, "127.0.0.9:1": 200, "[::1]:9": 200, "[::1]": 200,
		"example.test": 403, "localhost.example.test": 403, "127.0.0.1.example.test": 403, "192.0.2.1": 403,
	} {
		for _, c := range []struct {
			g    observed
			path string
			want int
		}{{private, "/", want}, {private, "/explain?path=/", want}, {private, "/metrics", 200}, {public, "/", 200}} {
			if got, _ := c.g.fetch("tcp", c.g.httpAddress(), http.MethodGet, "http://"+host+c.path); got != c.want {
				t.Errorf("%s%s gave %d, want %d", host, c.path, got, c.want)
			}
		}
	}
	everywhere := func(c *Config) { c.HTTPListen = ":0" }
	for want, g := range map[int]observed{403: startObserved(t, everywhere), 200: startObserved(t, everywhere, func(c *Config) { c.HTTPPublicPage = true })} {
		address := fmt.Sprintf("127.0.0.1:%d", g.addresses(httpService)[0].(*net.TCPAddr).Port)
		if got, body := g.fetch("tcp", address, http.MethodGet, "http://localhost/"); got != want {
			t.Errorf("off loopback the page gave %d, want %d: %s", got, want, body)
		}
	}
	if got, _ := private.fetch("tcp", private.httpAddress(), http.MethodPost, "http://localhost/"); got != http.StatusMethodNotAllowed {
		t.Errorf("POST gave %d", got)
	}
	private.page("/healthz?"+strings.Repeat("x", web.MaxHeaderBytes-200), 200)
	// The refusal may be lost to the reset that follows it.
	if reply, err := http.Get("http://" + private.httpAddress() + "/healthz?" + strings.Repeat("x", 2*web.MaxHeaderBytes)); err == nil {
		defer reply.Body.Close()
		if reply.StatusCode != http.StatusRequestHeaderFieldsTooLarge {
			t.Errorf("an overlong request gave %s", reply.Status)
		}
	}
}

func TestProfilesAreOnlyOnTheControlSocket(t *testing.T) {
	g := startObserved(t, withHTTP)
	const path = "/debug/pprof/goroutine?debug=1"
	g.page(path, 404)
	status, body := g.fetch("unix", filepath.Join(g.cfg.State, control.SocketName), http.MethodGet, "http://fedgate"+path)
	if status != 200 || !strings.Contains(body, "goroutine profile") {
		t.Errorf("got %d: %s", status, body)
	}
}

// followPages returns the names on the page at path and on all that follow it.
func (o observed) followPages(path string) (names []string) {
	o.t.Helper()
	name, next := regexp.MustCompile(`class="name[^>]*><bdi>([^<]*)<`), regexp.MustCompile(`rel="next" href="\.([^"]*)"`)
	for range 100 {
		body := o.page(path, 200)
		for _, match := range name.FindAllStringSubmatch(body, -1) {
			names = append(names, html.UnescapeString(match[1]))
		}
		match := next.FindStringSubmatch(body)
		if match == nil {
			return names
		}
		path = html.UnescapeString(match[1])
	}
	o.t.Fatal("the pages do not end")
	return nil
}

func TestStatusPageShowsOptions(t *testing.T) {
	g := startObserved(t, withHTTP)
	g.refer("/p/a", "127.0.0.2:/a")
	_, err := g.manager.SetOptions(t.Context(), manage.OwnOptions{Path: pathname.MustParse("/p"), Options: mountopt.MustParse("nosuid,hard")})
	g.must(err)
	g.page("/", 200, "<code>nosuid,hard</code>")
	g.page("/?path=/p", 200, "<code>nosuid,hard</code>")
	g.page("/explain?path=/p/a", 200, "<code>nosuid,hard</code>", "not by referral</dt><dd><code>nosuid</code>")
}

func TestStatusPageBrowsing(t *testing.T) {
	g := startObserved(t, withHTTP)
	var names, odd []string
	for i := range 130 {
		if names = append(names, fmt.Sprintf("%03d <&#?%%+\"é", i)); i%2 == 1 {
			odd = append(odd, "/a b/"+names[i])
		}
	}
	g.referEach(len(names), func(i int) (string, []string) {
		return "/a b/" + names[len(names)-1-i], []string{fmt.Sprintf("127.0.0.%d:/Export", 7+i%2)}
	})
	g.refer("/home/*", "127.0.0.2:/home/&")
	g.refer("/evil\u202etxt", "127.0.0.2:/x")
	if got := g.followPages("/?path=/a+b"); !slices.Equal(got, names) {
		t.Errorf("listed %q", got)
	}
	if got := g.followPages("/?q=0.7:/exPORT"); !slices.Equal(got, odd) {
		t.Errorf("found %q", got)
	}
	g.page("/?path=/a+b", 200, "1 to 50 of 130", "shown=50")
	g.page("/?path=/a+b&shown=100&after="+url.QueryEscape("/a b/"+names[99]), 200, "101 to 130 of 130")
	g.page("/?q=0.7:", 200, "1 to 50<")
	if body := g.page("/", 200, `evil\u202etxt`); strings.Contains(body, "\u202e") {
		t.Error("a change of writing direction reached the page")
	}
	g.page("/?q=nothing", 200, "No path or known location")
	g.page("/?path=/home", 200, "wildcard", "explain?path=%2Fhome%2FANY-NAME")
	g.page("/explain?path=/home/ann/x&client=192.0.2.1", 200, "Sent as 127.0.0.2:/home/ann", "192.0.2.1")
	g.page("/explain?path=/home", 200, "lists no replicas", `value="127.0.0.1"`)
	g.page("/explain?path=/home&client=me", 400, "is not an IP address")
	g.page("/explain?path=/nothing", 404, "does not exist")
	g.page("/?path=/nothing", 404, "does not exist")
	g.page("/?path=relative", 400)
	g.page("/?path=/home&after=/a+b/x", 400, "cannot start after")
	g.page("/?q="+strings.Repeat("x", 256), 200)
	g.page("/?q="+strings.Repeat("x", 257), 400, "at most 256 bytes")
	g.page("/servers?page=-9", 200, "No server is probed")
}

func TestStatusPageHistory(t *testing.T) {
	g := startObserved(t, withHTTP, func(c *Config) { c.GatewayName = "gw<1>" })
	for i := range 25 {
		g.refer(fmt.Sprintf("/d%d/<%d>", i%2, i), "127.0.0.2:/old")
	}
	_, err := g.manager.RemoveJunction(t.Context(), manage.PathRequest{Path: pathname.MustParse("/d1/<3>")})
	g.must(err)
	first := g.page("/history", 200, "<title>History · gw&lt;1&gt;", "remove</span> <span>junction <code>/d1/&lt;3&gt;</code>", "was <code>127.0.0.2:/old")
	next := regexp.MustCompile(`rel="next" href="\.([^"]*)"`).FindStringSubmatch(first)
	if next == nil {
		t.Fatalf("no link to older changes:\n%s", first)
	}
	both := first + g.page(next[1], 200, "Latest changes")
	for i := range 25 {
		if n := strings.Count(both, fmt.Sprintf("add</span> <span>junction <code>/d%d/&lt;%d&gt;<", i%2, i)); n != 1 {
			t.Errorf("junction %d is added %d times", i, n)
		}
	}
	if body := g.page("/history?path=/d0", 200, "/d0/&lt;0&gt;"); strings.Contains(body, "/d1") {
		t.Errorf("the history of /d0 has /d1:\n%s", body)
	}
	g.page("/history?path=/nothing", 200, "has no change at or below")
	g.page("/history?path=relative", 400)
	g.page("/group", 200, "This gateway is alone")
}
