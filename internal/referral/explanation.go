package referral

import (
	"net/netip"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

// ExplainRequest asks what one client is told about a path.
type ExplainRequest struct {
	Path   pathname.Path `json:"path"`
	Client netip.Addr    `json:"client"`
	// TLS says that it has mounted the gateway with TLS.
	TLS bool `json:"tls,omitempty"`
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
	// Options are the mount options that apply. NotByReferral is those of them that only
	// `fedgate client` gets.
	Options       mountopt.List `json:"options,omitzero"`
	NotByReferral mountopt.List `json:"not_by_referral,omitzero"`
	// Places is best first. It is empty if Error says why the FSN does not resolve.
	Places []Place        `json:"places"`
	Error  *failure.Error `json:"error,omitempty"`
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
	// OtherFamily says that its server has no address of the client's family.
	OtherFamily bool `json:"other_family,omitempty"`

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
