package control_test

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// serve starts a server in a state directory too deep for a Unix address.
func serve(t *testing.T, route func(*control.Server)) (*control.Client, string) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), strings.Repeat("d", 200))
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	s := control.NewServer(nil, zap.NewNop())
	route(s)
	l, err := control.Listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error)
	go func() { served <- s.Serve(l) }()
	client := control.NewClient(dir)
	t.Cleanup(func() {
		client.Close()
		if err := errors.Join(s.Shutdown(context.Background()), <-served); err != nil {
			t.Error(err)
		}
	})
	return client, dir
}

func TestCall(t *testing.T) {
	type request struct{ Fail bool }
	who := control.Route[request, string]{Name: "who"}
	client, dir := serve(t, func(s *control.Server) {
		control.Handle(s, who, func(_ context.Context, r request) (string, error) {
			if r.Fail {
				return "", errors.New("no")
			}
			return "answer", nil
		})
	})
	if got, err := who.Call(t.Context(), client, request{}); err != nil || got != "answer" {
		t.Errorf("got %v, %v", got, err)
	}
	_, err := who.Call(t.Context(), client, request{Fail: true})
	if got, ok := errors.AsType[*failure.Error](err); !ok || *got != (failure.Error{Code: failure.Refused, Message: "no"}) {
		t.Errorf("got %#v", err)
	}
	misspelt := control.Route[struct{ Fial bool }, manage.Result]{Name: "who"}
	if _, err := misspelt.Call(t.Context(), client, struct{ Fial bool }{}); err == nil || !strings.Contains(err.Error(), "Fial") {
		t.Errorf("an unknown field gave %v", err)
	}
	if _, err := control.Mkdir.Call(t.Context(), client, manage.PathRequest{}); err == nil || !strings.Contains(err.Error(), "no route") {
		t.Errorf("an unknown route gave %v", err)
	}
	if info, err := os.Stat(filepath.Join(dir, control.SocketName)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v", info, err)
	}
}

func TestStreamEndings(t *testing.T) {
	count := control.Stream[string, int]{Name: "count"}
	seen := make(chan struct{})
	client, _ := serve(t, func(s *control.Server) {
		control.HandleStream(s, count, func(_ context.Context, ending string, send func(int) error) error {
			err := send(0)
			<-seen // the item must arrive while the handler is still at work
			switch ending {
			case "error":
				return errors.New("no")
			case "crash":
				panic(http.ErrAbortHandler)
			}
			return errors.Join(err, send(1))
		})
	})
	for ending, want := range map[string][]int{"done": {0, 1}, "error": {0}, "crash": {0}} {
		var got []int
		err := count.Call(t.Context(), client, ending, func(n int) error {
			if got = append(got, n); n == 0 {
				seen <- struct{}{}
			}
			return nil
		})
		if !slices.Equal(got, want) || (err == nil) != (ending == "done") {
			t.Errorf("%s: got %v, %v", ending, got, err)
		}
	}
}

func TestNoGateway(t *testing.T) {
	_, err := control.GetStatus.Call(t.Context(), control.NewClient(t.TempDir()), control.None{})
	if !errors.Is(err, failure.ErrNotRunning) {
		t.Errorf("got %v", err)
	}
}
