//go:build linux

package observe

import (
	"cmp"
	"errors"
	"fmt"
	"image/png"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

// screenshotsVariable names a directory in which to keep the screenshots, to look at them.
const screenshotsVariable = "FEDGATE_TEST_SCREENSHOTS"

// browse loads a page in Chromium. It returns the document as the browser has it, and whether it was drawn dark.
func browse(t *testing.T, name, address string, flags ...string) (dom string, dark bool) {
	t.Helper()
	shot := filepath.Join(cmp.Or(os.Getenv(screenshotsVariable), t.TempDir()), name+".png")
	args := append([]string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir=" + t.TempDir(), "--enable-logging=stderr", "--hide-scrollbars", "--window-size=1200,800",
		"--dump-dom", "--screenshot=" + shot,
	}, flags...)
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it does not start as root otherwise
	}
	result := lab.Try(t, lab.Command("chromium", append(args, address)...))
	// The console is where a breach of the security policy shows.
	if result.Status != 0 || strings.Contains(result.Stderr, ":CONSOLE") {
		t.Fatalf("chromium: %v", result)
	}
	file, err := os.Open(shot)
	lab.Must(t, err)
	defer file.Close()
	picture, err := png.Decode(file)
	lab.Must(t, err)
	red, green, blue, _ := picture.At(2, 200).RGBA()
	if red == green && green == blue {
		t.Errorf("%s has the browser's own background, so the style sheet was not applied", name)
	}
	return result.Stdout, red < 0x8000
}

func TestStatusPageInChromium(t *testing.T) {
	t.Parallel()
	lab.Need(t, "chromium")
	files := lab.StartGateway(t, lab.GatewayConfig{})
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--http-listen", "127.0.0.1:0", "--probe-interval", "100ms", "--gateway-name", "gw1"}})
	site := "http://" + g.Await(t, `http=(127\.0\.0\.1:\d+)`)[1]
	live, dead := "nfs://"+files.Addr()+"/", fmt.Sprintf("nfs://127.0.0.9:%d/", slapd.FreeName(t).Port())
	nsdb := slapd.Start(t, slapd.Config{})

	rig.AddJunction(t, g, "/<script>x", dead+"/export/x", live+"/export/x", "127.0.0.8:/<img src=x onerror=alert(1)>")
	rig.AddJunction(t, g, "/home/*", live+"/home/&")
	rig.AddJunction(t, g, "/scratch", dead+"/vol/scratch")
	rig.AddLDAPJunction(t, g, "/archive", nsdb.AddFileset(t, 300, live+"/archive", dead+"/archive"))
	gone := nsdb.AddFileset(t, 300, live+"/gone")
	nsdb.Delete(t, slapd.FSNDN(nsdb.NCE, gone.UUID))
	rig.AddLDAPJunction(t, g, "/retired", gone)
	g.Run(t, "site", "add", "london", "127.0.0.0/29")
	g.Run(t, "drain", "127.0.0.8")
	g.Run(t, "options", "set", "/", "noexec")
	lab.Eventually(t, func() error {
		if out := g.Run(t, "explain", "/archive", "--client", "127.0.0.1", "--json"); !strings.Contains(out, `"down"`) || !strings.Contains(out, `"up"`) {
			return errors.New(out)
		}
		return nil
	})

	const darkFlag, narrowFlag = "--blink-settings=preferredColorScheme=0", "--window-size=390,1000"
	explain := "/explain?path=" + url.QueryEscape("/<script>x")
	for _, c := range []struct {
		name, path string
		flags      []string
		want       []string
	}{
		{"namespace", "/", nil, []string{"<bdi>&lt;script&gt;x</bdi>", "&lt;img src=x", `>down</span>`, `>up</span>`, "no such FSN", "options <code>noexec</code>"}},
		{"explain-dark", explain, []string{darkFlag}, []string{"<code>/&lt;script&gt;x</code>", "<b>state</b>", "site london", "<code>noexec</code>"}},
		{"search-narrow", "/?q=" + url.QueryEscape("<"), []string{narrowFlag}, []string{"<bdi>/&lt;script&gt;x</bdi>"}},
		{"history", "/history", nil, []string{"<code>/&lt;script&gt;x</code>", "&lt;img src=x", `<bdi class="quiet">gw1</bdi>`, "site add"}},
		{"nsdbs", "/nsdbs", nil, []string{nsdb.Name.String(), nsdb.NCE}},
	} {
		dom, dark := browse(t, c.name, site+c.path, c.flags...)
		for _, text := range c.want {
			if !strings.Contains(dom, text) {
				t.Errorf("%s lacks %s:\n%s", c.name, text, dom)
			}
		}
		// A script element would be closed in the browser's copy, and would swallow the footer.
		if strings.Contains(dom, "</script>") || strings.Contains(dom, `<img src="x"`) || dark != strings.HasSuffix(c.name, "dark") {
			t.Errorf("%s has an element from a name, or dark is %v:\n%s", c.name, dark, dom)
		}
	}
}
