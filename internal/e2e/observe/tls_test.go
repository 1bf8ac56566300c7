//go:build linux

package observe

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestCommandsWithTLS(t *testing.T) {
	t.Parallel()
	ca, next := pki.NewAuthority(t), pki.NewAuthority(t)
	own, client, renewed := ca.Issue(t, "127.0.0.1"), ca.Issue(t, "client.test"), next.Issue(t, "127.0.0.1")
	serve := func(c pki.Certificate, more ...string) *lab.Gateway {
		return lab.StartGateway(t, lab.GatewayConfig{Args: append(more, "--tls-cert", c.File, "--tls-key", c.KeyFile)})
	}
	g := serve(own, "--nfs-xprtsec", "mtls", "--tls-client-ca", ca.File, "--tls-server-ca", ca.File, "--http-listen", "127.0.0.1:0")
	servers := map[string]*lab.Gateway{
		"good": serve(ca.Issue(t, "127.0.0.1"), "--nfs-xprtsec", "tls"), "misnamed": serve(ca.Issue(t, "other.test")),
		"untrusted": serve(renewed), "clear": serve(own, "--nfs-xprtsec", "none"),
	}
	for name, server := range servers {
		rig.AddJunction(t, g, "/"+name, "nfs://"+server.Addr()+"/")
	}
	for path, want := range map[string]string{
		"/good": "0 faults, 0 warnings", "/misnamed": "refuse its certificate.*127.0.0.1", "/untrusted": "tls-server-ca", "/clear": "does not offer TLS",
	} {
		lab.WantMatches(t, g.Try(t, "doctor", "--ignore", "port", path).Stdout, want)
	}
	lab.WantText(t, g.Try(t, "doctor", "--xprtsec", "none", "/good").Stdout, "--xprtsec")

	_, port, _ := net.SplitHostPort(g.Addr())
	resolve := func(args ...string) lab.Result {
		return g.Try(t, append([]string{"resolve", "127.0.0.1:" + port + ":/good"}, args...)...)
	}
	mutual := []string{"--xprtsec", "mtls", "--tls-cert", client.File, "--tls-key", client.KeyFile}
	lab.WantText(t, resolve().Stderr, "choose tls or mtls with --xprtsec")
	lab.WantText(t, resolve("--xprtsec", "tls", "--tls-ca", ca.File).Stderr, "give --xprtsec mtls with --tls-cert and --tls-key")
	lab.WantText(t, resolve("--xprtsec", "mtls", "--tls-ca", ca.File, "--tls-cert", renewed.File, "--tls-key", renewed.KeyFile).Stderr, "tls-client-ca")
	lab.WantText(t, resolve(mutual...).Stderr, "name its authority with --tls-ca")
	lab.WantText(t, resolve(append(mutual, "--tls-ca", ca.File)...).Stdout, "/good is a junction")
	g.Run(t, append([]string{"bench", g.Addr() + ":/", "--count", "100", "--minor", "1", "--depth", "4", "--tls-ca", ca.File}, mutual...)...)

	lab.Must(t, os.Rename(renewed.File, own.File))
	lab.WantText(t, g.Try(t, "status", "--check").Stdout, "the gateway would not start again")
	lab.WantText(t, resolve(append(mutual, "--tls-ca", ca.File)...).Stdout, "/good is a junction")
	lab.Must(t, os.Rename(renewed.KeyFile, own.KeyFile))
	lab.WantText(t, resolve(append(mutual, "--tls-ca", next.File)...).Stdout, "/good is a junction")
	lab.Must(t, os.Rename(pki.NewAuthority(t).File, ca.File))
	if result := resolve(append(mutual, "--tls-ca", next.File)...); result.Status != 1 {
		t.Errorf("a client of an authority that is trusted no more: %v", result)
	}

	reply, err := http.Get("http://" + g.Await(t, `http=(127\.0\.0\.1:\d+)`)[1] + "/metrics")
	lab.Must(t, err)
	defer reply.Body.Close()
	metrics, err := io.ReadAll(reply.Body)
	lab.Must(t, err)
	lab.WantText(t, string(metrics), fmt.Sprint("fedgate_certificate_expiry_timestamp_seconds ", float64(renewed.Leaf.NotAfter.Unix())))
	lab.WantMatches(t, string(metrics), `handshakes_total\{result="failed"\} [23]\n`)
}
