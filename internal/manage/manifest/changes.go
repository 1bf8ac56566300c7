package manifest

import (
	"fmt"
)

// Action is what a Change does.
type Action string

// The actions.
const (
	Added   Action = "add"
	Changed Action = "change"
	Removed Action = "remove"
	// Moved has the two paths in Old and New.
	Moved Action = "move"
)

// ObjectKind is what a Change is to.
type ObjectKind string

// The kinds of object.
const (
	DirectoryObject   ObjectKind = "directory"
	JunctionObject    ObjectKind = "junction"
	LinkObject        ObjectKind = "link"
	FilesetObject     ObjectKind = "fileset"
	ReplicationObject ObjectKind = "replication"
	DomainObject      ObjectKind = "domain"
	NSDBObject        ObjectKind = "nsdb"
	SiteObject        ObjectKind = "site"
	CostObject        ObjectKind = "cost"
	OptionsObject     ObjectKind = "options"
	DrainObject       ObjectKind = "drain"
	GrantObject       ObjectKind = "grant"
	TokenObject       ObjectKind = "token"
)

// Change is a change to one object. Old and New describe it for people.
type Change struct {
	Action Action     `json:"action"`
	Kind   ObjectKind `json:"kind"`
	Name   string     `json:"name"`
	Old    string     `json:"old,omitempty"`
	New    string     `json:"new,omitempty"`
}

// Removes reports whether the object is gone afterwards, if only to make way for a directory.
func (c Change) Removes() bool {
	return c.Action == Removed || c.Kind == JunctionObject && c.New == wasDirectory
}

func (c Change) String() string {
	if c.Action == Moved {
		return fmt.Sprintf("move %s %q to %q", c.Kind, c.Old, c.New)
	}
	text := fmt.Sprintf("%s %s %q", c.Action, c.Kind, c.Name)
	if c.New != "" {
		text += " as " + c.New
	}
	if c.Old != "" {
		text += ", which was " + c.Old
	}
	return text
}

// changeOf returns the change from one description to another. "" is no object.
func changeOf(kind ObjectKind, name, from, to string) []Change {
	c := Change{Action: Changed, Kind: kind, Name: name, Old: from, New: to}
	if from == "" {
		c.Action = Added
	} else if to == "" {
		c.Action = Removed
	}
	return []Change{c}
}

func bareChange(action Action, kind ObjectKind, name string) []Change {
	return []Change{{Action: action, Kind: kind, Name: name}}
}
