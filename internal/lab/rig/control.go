// Package rig drives a lab.Gateway through its control socket and its NFS port. It is
// apart from lab because it imports the project's own packages.
package rig

import (
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/pathname"
)

// AddJunction is fedgate junction add without the process, which is slow in the guest.
func AddJunction(t testing.TB, g *lab.Gateway, path string, locations ...string) {
	t.Helper()
	request := manage.AddJunctionRequest{Path: pathname.MustParse(path)}
	for _, text := range locations {
		location, err := fedfs.ParseLocation(text)
		lab.Must(t, err)
		request.Locations = append(request.Locations, location)
	}
	client := control.NewClient(g.State)
	defer client.Close()
	_, err := control.AddJunction.Call(t.Context(), client, request)
	lab.Must(t, err)
}

// AddLDAPJunction tells the gateway about an FSN's NSDB, and makes a junction to the FSN.
func AddLDAPJunction(t testing.TB, g *lab.Gateway, path string, fsn fedfs.FSN) {
	t.Helper()
	g.Run(t, "nsdb", "add", fsn.NSDB.String())
	g.Run(t, "junction", "add", path, "--fsn", fsn.UUID.String(), "--nsdb", fsn.NSDB.String())
}

// Status is fedgate status without the process.
func Status(t testing.TB, g *lab.Gateway) observe.Status {
	t.Helper()
	client := control.NewClient(g.State)
	defer client.Close()
	status, err := control.GetStatus.Call(t.Context(), client, control.None{})
	lab.Must(t, err)
	return status
}
