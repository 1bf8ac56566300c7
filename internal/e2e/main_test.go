//go:build linux

package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/pathname"
)

func TestMain(m *testing.M) { guest.Main(m) }

// onFiles returns the location of a path on the guest's file server.
func onFiles(path string) string { return guest.FileServerIPv4 + ":" + path }

// addJunction is fedgate junction add without the process, which is slow in the guest.
func addJunction(t testing.TB, g *lab.Gateway, path string, locations ...string) {
	t.Helper()
	request := control.AddJunctionRequest{Path: pathname.MustParse(path)}
	for _, text := range locations {
		location, err := fedfs.ParseLocation(text)
		must(t, err)
		request.Locations = append(request.Locations, location)
	}
	client := control.NewClient(g.State)
	defer client.Close()
	_, err := control.AddJunction.Call(t.Context(), client, request)
	must(t, err)
}

// addLDAPJunction tells the gateway about an FSN's NSDB, and makes a junction to the FSN.
func addLDAPJunction(t testing.TB, g *lab.Gateway, path string, fsn fedfs.FSN) {
	t.Helper()
	g.Run(t, "nsdb", "add", fsn.NSDB.String())
	g.Run(t, "junction", "add", path, "--fsn", fsn.UUID.String(), "--nsdb", fsn.NSDB.String())
}

// holds says how the file at path differs from want, if it does.
func holds(path, want string) error {
	got, err := os.ReadFile(path)
	if err == nil && string(got) != want {
		return fmt.Errorf("%s holds %q, want %q", path, got, want)
	}
	return err
}

// wantSource checks which location the client mounted on a junction.
func wantSource(t testing.TB, junction, want string) {
	t.Helper()
	if got := guest.Mounts(t, junction)[junction].Source; got != want {
		t.Errorf("%s is mounted from %q, want %q", junction, got, want)
	}
}

// wantLines compares a program's output with lines in any order.
func wantLines(t testing.TB, output string, want ...string) {
	t.Helper()
	got := lines(output)
	slices.Sort(got)
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		t.Errorf("got %d lines:\n%s\nwant %d:\n%s",
			len(got), lab.Tail(strings.Join(got, "\n")), len(want), lab.Tail(strings.Join(want, "\n")))
	}
}

func lines(output string) []string {
	return strings.FieldsFunc(output, func(r rune) bool { return r == '\n' })
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
