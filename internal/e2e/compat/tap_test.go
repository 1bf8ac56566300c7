package compat

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

const socketName = "control.sock"

// tap stands in for a gateway's control socket, and notes what passes.
type tap struct {
	dir     string // the state directory to give to commands
	gateway http.Transport

	mu   sync.Mutex
	seen facts
}

func tapControl(t *testing.T, state string) *tap {
	p := &tap{dir: lab.ShortTempDir(t), seen: facts{}}
	p.gateway.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(state, socketName))
	}
	l, err := net.Listen("unix", filepath.Join(p.dir, socketName))
	lab.Must(t, err)
	server := http.Server{Handler: p}
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() {
		_ = server.Close()
		p.gateway.CloseIdleConnections()
	})
	return p
}

func (p *tap) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	request, err := io.ReadAll(r.Body)
	if err == nil {
		err = p.forward(w, r, request)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
	}
}

func (p *tap) forward(w http.ResponseWriter, r *http.Request, request []byte) error {
	call, err := http.NewRequestWithContext(r.Context(), r.Method, "http://fedgate"+r.URL.RequestURI(), bytes.NewReader(request))
	if err != nil {
		return err
	}
	call.Header = r.Header
	reply, err := p.gateway.RoundTrip(call)
	if err != nil {
		return err
	}
	answer, err := io.ReadAll(reply.Body)
	if err := cmp.Or(err, reply.Body.Close()); err != nil {
		return err
	}
	p.note(r.Method+" "+r.URL.Path, request, reply.StatusCode, answer)
	maps.Copy(w.Header(), reply.Header)
	w.WriteHeader(reply.StatusCode)
	_, err = w.Write(answer)
	return err
}

func (p *tap) note(route string, request []byte, status int, answer []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.seen.add("route %s has status %d", route, status)
	for _, value := range jsonValues(string(request)) {
		if status == http.StatusOK { // which it is not if the gateway does not know a key
			p.seen.addShape("route "+route+" takes $", value)
		}
	}
	for _, value := range jsonValues(string(answer)) {
		p.seen.addShape("route "+route+" answers $", value)
	}
	var failure struct{ Error struct{ Code string } }
	if json.Unmarshal(answer, &failure) == nil && failure.Error.Code != "" {
		p.seen.add("route %s has status %d with the code %s", route, status, failure.Error.Code)
	}
}

// post calls a route as a script would, and answers as a command would.
func (p *tap) post(route, body string) (result lab.Result) {
	w := httptest.NewRecorder()
	p.ServeHTTP(w, httptest.NewRequest(http.MethodPost, route, strings.NewReader(body)))
	if result.Stdout = w.Body.String(); w.Code != http.StatusOK {
		result.Status = 1
	}
	return result
}

func (p *tap) addFacts(f facts) {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.Copy(f, p.seen)
}
