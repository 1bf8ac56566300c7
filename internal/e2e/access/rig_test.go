package access

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
	labrig "github.com/fedgate/fedgate/internal/lab/rig"
)

// rig is a gateway that serves the API. Its junctions lead back to its own NFS port, so that it asks no other server.
type rig struct {
	*lab.Gateway
	url, ca, cert, key string
	http               *http.Client
}

func startRig(t *testing.T, args ...string) *rig {
	t.Helper()
	r := &rig{}
	r.ca, r.cert, r.key = pki.Certify(t, "localhost")
	r.Gateway = lab.StartGateway(t, lab.GatewayConfig{Dir: t.TempDir(), Args: append(args,
		"--api-listen", "127.0.0.1:0", "--tls-cert", r.cert, "--tls-key", r.key, "--probe-interval", "0", "--log-level", "debug")})
	r.connect(t)
	return r
}

func (r *rig) connect(t *testing.T) {
	t.Helper()
	_, port, err := net.SplitHostPort(labrig.Status(t, r.Gateway).API)
	lab.Must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(read(t, r.ca)))
	r.url, r.http = "https://localhost:"+port, &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
	t.Cleanup(r.http.CloseIdleConnections)
}

func read(t *testing.T, file string) string {
	t.Helper()
	text, err := os.ReadFile(file)
	lab.Must(t, err)
	return string(text)
}

func (r *rig) write(t *testing.T, name, text string) {
	t.Helper()
	lab.Must(t, os.WriteFile(r.Dir+"/"+name, []byte(r.expand(text)), 0o600))
}

// expand makes a location of each "@/PATH".
func (r *rig) expand(text string) string {
	return strings.ReplaceAll(text, "@/", "nfs://"+r.Addr()+"//")
}

// root runs commands on the control socket, and returns the last output.
func (r *rig) root(t *testing.T, commands ...string) (out string) {
	t.Helper()
	for _, command := range commands {
		out = r.Run(t, strings.Fields(r.expand(command))...)
	}
	return out
}

// holder has a token.
type holder struct {
	*rig
	secret string
}

// token makes one with grants such as "write /a".
func (r *rig) token(t *testing.T, name string, grants ...string) holder {
	t.Helper()
	secret := strings.TrimSpace(r.root(t, "token create "+name))
	for _, grant := range grants {
		role, path, _ := strings.Cut(grant, " ")
		r.root(t, fmt.Sprintf("grant add token:%s %s --role %s", name, path, role))
	}
	return holder{r, secret}
}

func (h holder) try(t *testing.T, command string, env ...string) lab.Result {
	t.Helper()
	cmd := h.Command(strings.Fields(h.expand(command))...)
	cmd.Env = append(append(cmd.Env, "FEDGATE_STATE=/nonexistent", "FEDGATE_GATEWAY="+h.url, "FEDGATE_GATEWAY_CA="+h.ca, "FEDGATE_TOKEN="+h.secret), env...)
	return lab.Try(t, cmd)
}

// may runs commands that must succeed, and returns all that the last one printed.
func (h holder) may(t *testing.T, commands ...string) (out string) {
	t.Helper()
	for _, command := range commands {
		got := h.try(t, command)
		if out = got.Stdout + got.Stderr; got.Status != 0 {
			t.Fatalf("%s: %v", command, got)
		}
		wantNoSecret(t, command, out)
	}
	return out
}

// mayNot runs commands that must fail with a message, and change nothing.
func (h holder) mayNot(t *testing.T, message string, commands ...string) {
	t.Helper()
	for _, command := range commands {
		before, got := h.revision(t), h.try(t, command)
		if got.Status != 1 || !strings.Contains(got.Stderr, message) || h.revision(t) != before {
			t.Errorf("%s: want %q and no change, got %v", command, message, got)
		}
		if !strings.Contains(command, hidden) {
			wantNoSecret(t, command, got.Stdout+got.Stderr)
		}
	}
}

// hidden is in the names of all that delegates must not learn of.
const hidden = "hidden"

func wantNoSecret(t *testing.T, what, answer string) {
	t.Helper()
	if strings.Contains(answer, hidden) {
		t.Errorf("%s tells of what is outside:\n%s", what, answer)
	}
}

func (r *rig) revision(t *testing.T) uint64 { return labrig.Status(t, r.Gateway).Revision }

// send makes a request with headers such as "Authorization: Bearer x".
func (r *rig) send(t *testing.T, method, path, body string, headers ...string) (status int, answer string) {
	t.Helper()
	call, err := http.NewRequestWithContext(t.Context(), method, r.url+path, strings.NewReader(r.expand(body)))
	lab.Must(t, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		call.Header.Set(name, value)
	}
	reply, err := r.http.Do(call)
	lab.Must(t, err)
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	lab.Must(t, err)
	return reply.StatusCode, string(text)
}

func (h holder) post(t *testing.T, route, body string) (status int, answer string) {
	t.Helper()
	return h.send(t, http.MethodPost, "/v1/"+route, body, "Authorization: Bearer "+h.secret)
}
