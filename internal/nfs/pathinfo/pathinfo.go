// Package pathinfo is the ONC RPC program in which "fedgate client" asks a gateway what
// lies at a path, and whether its mounts should move. docs/reference/client.md has its XDR.
package pathinfo

import (
	"context"
	"net/netip"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The program's numbers. Its own is from the range for local use (RFC 5531 8.3).
const (
	Program    = 0x20464447
	Version    = 1
	ProcLookUp = 1
)

// The limits of an answer. With them a reply stays far below oncrpc.MaxRecord.
const (
	// MaxLocations is more than a client has the time to try.
	MaxLocations = 16
	// MaxNames and MaxNameBytes limit a listing, for each name of which a client makes a directory.
	// The targets of links count as names.
	MaxNames     = 2000
	MaxNameBytes = 64 << 10
)

// Kind says what lies at a path.
type Kind uint32

// The kinds.
const (
	// Missing is the gateway's word that the namespace has no such entry.
	Missing Kind = iota
	// Unavailable is a junction whose NSDB could not be asked.
	Unavailable
	Directory
	Junction
	// Link is a symbolic link, at the path or on the way to it.
	Link
)

// Answer is what a gateway tells one client of one path.
type Answer struct {
	Kind Kind `json:"kind"`
	// Wildcard says of a junction that it is the directory's wildcard, so that each & in its
	// locations stands for the name. Of a directory it says that it has one.
	Wildcard bool `json:"wildcard,omitempty"`

	// Options are all that apply to a junction, inherited ones too.
	Options mountopt.List `json:"options,omitzero"`
	// Locations is best first. It is empty if the junction's fileset does not exist.
	Locations []Location `json:"locations,omitempty"`

	// Entries are a directory's, and Partial says that it has more.
	Entries []Entry `json:"entries,omitempty"`
	Partial bool    `json:"partial,omitempty"`

	// Target is a link's, and Depth how many names of the path lead to that link.
	Target string `json:"target,omitempty"`
	Depth  uint32 `json:"-"`
}

// For returns a wildcard's answer for one name, and any other as it is.
func (a Answer) For(name string) Answer {
	if a.Kind != Junction || !a.Wildcard {
		return a
	}
	var locations []Location
	for _, l := range a.Locations {
		if path, err := Expand(l.Where.Path, name); err == nil {
			l.Where.Path = path
			locations = append(locations, l)
		}
	}
	a.Wildcard, a.Locations = false, locations
	return a
}

// Location is one place from which a junction can be mounted.
type Location struct {
	Where    fedfs.Location `json:"where"`
	Writable bool           `json:"writable"`
}

// Entry is a name in a directory.
type Entry struct {
	Name string `json:"name"`
	Kind Kind   `json:"kind"`
	// Target is a link's.
	Target string `json:"target,omitempty"`
}

// Expand puts name in place of each & in a wildcard's path. It works within components
// and checks the result, so no name can lead out of the directory that was meant.
func Expand(path pathname.Path, name string) (pathname.Path, error) {
	components := path.Components()
	for i, component := range components {
		components[i] = strings.ReplaceAll(component, "&", name)
	}
	return pathname.New(components...)
}

// Caller is an RPC client of Program, with or without Kerberos.
type Caller interface {
	Call(ctx context.Context, proc uint32, args []byte) ([]byte, error)
}

// LookUp asks about a path. It refuses the whole of an answer that has any bad part.
func LookUp(ctx context.Context, c Caller, path pathname.Path) (Answer, error) {
	var e xdr.Encoder
	pathname.Encode(&e, path)
	results, err := c.Call(ctx, ProcLookUp, e.Bytes())
	if err != nil {
		return Answer{}, err
	}
	return decode(results)
}

// Serve returns the server's side of ProcLookUp.
func Serve(describe func(context.Context, netip.Addr, pathname.Path) Answer) func(context.Context, netip.Addr, []byte) ([]byte, error) {
	return func(ctx context.Context, client netip.Addr, args []byte) ([]byte, error) {
		path, err := pathname.Decode(xdr.NewDecoder(args))
		if err != nil {
			return nil, err
		}
		return encode(describe(ctx, client, path)), nil
	}
}
