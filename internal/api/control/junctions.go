package control

import (
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

// The routes for junctions, and for the locations of those in the built-in NSDB.
var (
	AddJunction    = Route[AddJunctionRequest, Warnings]{Name: "junction/add", Changes: true}
	ShowJunction   = Route[PathRequest, Junction]{Name: "junction/show"}
	RemoveJunction = Route[PathRequest, None]{Name: "junction/rm", Changes: true}
	AddLocation    = Route[LocationRequest, Warnings]{Name: "location/add", Changes: true}
	SetLocation    = Route[LocationRequest, Warnings]{Name: "location/set", Changes: true}
	RemoveLocation = Route[LocationRequest, Warnings]{Name: "location/rm", Changes: true}
)

// The routes for a command that itself writes to an NSDB.
var (
	// FindJunction returns a junction's FSN, and asks no NSDB.
	FindJunction = Route[PathRequest, fedfs.FSN]{Name: "junction/fsn"}
	// CheckJunction says what the gateway would make of a junction, and changes nothing.
	CheckJunction = Route[CheckJunctionRequest, Warnings]{Name: "junction/check"}
	// RefreshFSN brings what is cached for an FSN up to date. It warns if it cannot.
	RefreshFSN = Route[fedfs.FSN, Warnings]{Name: "fsn/refresh"}
)

// CheckJunctionRequest has the locations that a junction is about to get.
type CheckJunctionRequest struct {
	Path      pathname.Path    `json:"path"`
	Locations []fedfs.Location `json:"locations"`
	// NewIn is the NSDB of a junction that is yet to be added.
	NewIn fedfs.NSDBName `json:"new_in,omitzero"`
}

// AddJunctionRequest has either Locations, for a new built-in FSN, or an FSN.
type AddJunctionRequest struct {
	Path      pathname.Path    `json:"path"`
	Locations []fedfs.Location `json:"locations,omitempty"`
	// Spread makes the locations equals, where they would be in order, best first.
	Spread bool      `json:"spread,omitempty"`
	FSN    fedfs.FSN `json:"fsn,omitzero"`
}

// LocationRequest names one location of a junction.
type LocationRequest struct {
	Path pathname.Path `json:"path"`
	fedfs.LocationEdit
}

// Warnings is the answer to a change that was made, but may not do what was meant.
type Warnings struct {
	Warnings []string `json:"warnings,omitempty"`
}

// Junction is a junction, and what it resolves to.
type Junction struct {
	Path pathname.Path `json:"path"`
	FSN  fedfs.FSN     `json:"fsn"`
	// Fileset is missing if Error says why the FSN does not resolve.
	Fileset *fedfs.Fileset `json:"fileset,omitempty"`
	Error   *Error         `json:"error,omitempty"`
	// Skipped is what the NSDB holds under the FSN, but the gateway cannot use.
	Skipped []resolver.Skip `json:"skipped,omitempty"`
	// Cache is missing if nothing is cached, as with the built-in NSDB or a TTL of 0.
	Cache *Cached `json:"cache,omitempty"`
}

// Cached describes a fileset in the gateway's cache.
type Cached struct {
	Loaded time.Time `json:"loaded"`
	// Expires may have passed. Only the setting serve-stale then has the fileset served.
	Expires time.Time `json:"expires"`
	// RefreshError is why the latest attempt to read it again failed, if it did.
	RefreshError string `json:"refresh_error,omitempty"`
}
