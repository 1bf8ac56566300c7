package control

import (
	"net/netip"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

// The routes for what orders a referral: sites, drains and health.
var (
	AddSite     = Route[SiteRequest, None]{Name: "site/add", Changes: true}
	RemoveSite  = Route[SiteRequest, None]{Name: "site/rm", Changes: true}
	SetSiteCost = Route[SiteCostRequest, None]{Name: "site/cost", Changes: true}
	ListSites   = Route[None, []Site]{Name: "site/ls"}
	Drain       = Route[DrainRequest, Warnings]{Name: "drain", Changes: true}
	Undrain     = Route[DrainRequest, Warnings]{Name: "undrain", Changes: true}
	ListDrains  = Route[None, []DrainedHost]{Name: "drain/ls"}
	ListServers = Route[ServersRequest, []ServerState]{Name: "servers"}
	Explain     = Route[ExplainRequest, Explanation]{Name: "explain"}
)

// SiteRequest names prefixes to add to a site or to remove from it. A removal without
// any is that of the site.
type SiteRequest struct {
	Name     string         `json:"name"`
	Prefixes []netip.Prefix `json:"prefixes,omitempty"`
}

// SiteCostRequest sets the cost between two sites, in both directions.
type SiteCostRequest struct {
	A string `json:"a"`
	B string `json:"b"`
	// Cost is missing to restore the default.
	Cost *uint32 `json:"cost,omitempty"`
}

// Site is a site in a listing.
type Site struct {
	Name     string         `json:"name"`
	Prefixes []netip.Prefix `json:"prefixes"`
	// Costs holds the costs on record, by the other site's name.
	Costs map[string]uint32 `json:"costs"`
}

// DrainRequest names a host, by name or address.
type DrainRequest struct {
	Host string `json:"host"`
}

// DrainedHost is a drained host, and the addresses that are drained with it.
type DrainedHost struct {
	Host      string       `json:"host"`
	Addresses []netip.Addr `json:"addresses"`
}

// ServersRequest asks about one file server, or without one, about all that are probed.
type ServersRequest struct {
	Server fedfs.Server `json:"server,omitzero"`
}

// ServerState is what the gateway knows of a file server.
type ServerState struct {
	health.Status
	Drained bool `json:"drained"`
	// Site is that of the server's address. A location's annotation may name another.
	Site string `json:"site,omitempty"`
}

// ExplainRequest asks what one client is told about a path.
type ExplainRequest struct {
	Path   pathname.Path `json:"path"`
	Client netip.Addr    `json:"client"`
}

// ExplanationKind says what a path leads to.
type ExplanationKind string

// The kinds of explanation.
const (
	JunctionReferral  ExplanationKind = "junction"
	WildcardReferral  ExplanationKind = "wildcard"
	DirectoryReplicas ExplanationKind = "directory" // served by the gateway itself
)

// Explanation is the locations that a client gets, and why they are in that order.
type Explanation struct {
	Path       pathname.Path   `json:"path"`
	Client     netip.Addr      `json:"client"`
	ClientSite string          `json:"client_site,omitempty"`
	Kind       ExplanationKind `json:"kind"`
	// Root is fs_root: the junction, or the root of the directory's fileset. Rest is
	// the part of Path below it.
	Root pathname.Path `json:"root"`
	Rest pathname.Path `json:"rest"`
	// FSN is missing for a directory that is not replicated.
	FSN fedfs.FSN `json:"fsn,omitzero"`
	// Places is best first. It is empty if Error says why the FSN does not resolve.
	Places []Place `json:"places"`
	Error  *Error  `json:"error,omitempty"`
}

// LocationState is the first key of the order.
type LocationState string

// The states, best first. Going and drained are equals.
const (
	LocationUsable  LocationState = "usable"
	LocationGoing   LocationState = "going"
	LocationDrained LocationState = "drained"
	LocationDown    LocationState = "down"
)

// Place is one location in an Explanation, with its value for each key.
type Place struct {
	// Location is as stored. Entries has what is sent.
	Location fedfs.Location `json:"location"`
	// DecidedBy is the key that put it before the next place or, if it is the last,
	// after the one before.
	DecidedBy rank.Key `json:"decided_by"`

	State    LocationState `json:"state"`
	Writable bool          `json:"writable"`
	Rank     uint8         `json:"rank"`
	Site     string        `json:"site,omitempty"`
	Cost     uint32        `json:"cost"`
	Order    uint8         `json:"order"`

	Drained bool          `json:"drained"`
	Health  health.Status `json:"health"`

	// Entries is empty if Omitted says why the location cannot be sent.
	Entries []ReferralEntry `json:"entries"`
	Omitted string          `json:"omitted,omitempty"`
}

// ReferralEntry is a location as it goes on the wire.
type ReferralEntry struct {
	Server string        `json:"server"`
	Path   pathname.Path `json:"path"`
	// Cut names the limit that keeps it out of fs_locations. It is still in fs_locations_info.
	Cut Cut `json:"cut,omitempty"`
}

// Cut is a limit of fs_locations.
type Cut string

// The limits.
const (
	CutByCount Cut = "count" // 10 locations
	CutBySize  Cut = "size"  // 4,096 bytes
)
