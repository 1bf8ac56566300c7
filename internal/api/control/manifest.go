package control

import (
	"fmt"

	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// The routes for the namespace as a whole.
var (
	Export = Route[None, manifest.Manifest]{Name: "export"}
	// Plan answers as Apply would, and changes nothing.
	Plan  = Stream[ApplyRequest, ApplyEvent]{Name: "plan"}
	Apply = Stream[ApplyRequest, ApplyEvent]{Name: "apply", Changes: true}
)

// ApplyMode says what becomes of what the gateway has already.
type ApplyMode string

// The modes.
const (
	// Import only adds junctions. One that conflicts is left out, with a finding.
	Import ApplyMode = "import"
	// Merge adds and changes, but deletes nothing.
	Merge ApplyMode = "merge"
	// Prune also deletes what the manifest lacks.
	Prune ApplyMode = "prune"
)

// ApplyRequest asks for the gateway to match a manifest.
type ApplyRequest struct {
	Mode     ApplyMode         `json:"mode"`
	Manifest manifest.Manifest `json:"manifest"`
}

// AuditSummary stands for the request in the audit log, where each change has a
// record of its own.
func (r ApplyRequest) AuditSummary() string {
	return fmt.Sprintf("%s of a manifest with %d junctions", r.Mode, len(r.Manifest.Junctions))
}

// ApplyEvent is a part of the answer. The first has the Outline, and each of the
// others has the changes of one commit, once that is durable.
type ApplyEvent struct {
	Outline *Outline `json:"outline,omitempty"`
	Changes []Change `json:"changes,omitempty"`
}

// Outline is what checking a manifest found.
type Outline struct {
	// Changes counts the changes to come.
	Changes int `json:"changes"`
	// Unchanged counts the objects that are as wanted already.
	Unchanged int `json:"unchanged"`
	// Unlisted counts the objects that Merge keeps and Prune would delete.
	Unlisted int                `json:"unlisted"`
	Findings []manifest.Finding `json:"findings,omitempty"`
}

// Action is what a Change does.
type Action string

// The actions.
const (
	Added   Action = "add"
	Changed Action = "change"
	Removed Action = "remove"
)

// ObjectKind is what a Change is to.
type ObjectKind string

// The kinds of object.
const (
	DirectoryObject   ObjectKind = "directory"
	JunctionObject    ObjectKind = "junction"
	FilesetObject     ObjectKind = "fileset"
	ReplicationObject ObjectKind = "replication"
	DomainObject      ObjectKind = "domain"
	NSDBObject        ObjectKind = "nsdb"
	SiteObject        ObjectKind = "site"
	CostObject        ObjectKind = "cost"
	DrainObject       ObjectKind = "drain"
)

// Change is a change to one object. Old and New describe it for people.
type Change struct {
	Action Action     `json:"action"`
	Kind   ObjectKind `json:"kind"`
	Name   string     `json:"name"`
	Old    string     `json:"old,omitempty"`
	New    string     `json:"new,omitempty"`
}

func (c Change) String() string {
	text := fmt.Sprintf("%s %s %q", c.Action, c.Kind, c.Name)
	if c.New != "" {
		text += " as " + c.New
	}
	if c.Old != "" {
		text += ", which was " + c.Old
	}
	return text
}
