package control

import (
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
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
	Path     pathname.Path  `json:"path"`
	Location fedfs.Location `json:"location"`
	// Spread makes a new location the equal of the last, where it would come after it.
	Spread bool          `json:"spread,omitempty"`
	Edit   fedfs.FSLEdit `json:"edit,omitzero"`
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
}
