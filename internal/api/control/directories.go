package control

import (
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// The routes for directories.
var (
	Mkdir = Route[PathRequest, None]{Name: "mkdir", Changes: true}
	Rmdir = Route[PathRequest, None]{Name: "rmdir", Changes: true}
	List  = Stream[ListRequest, Entry]{Name: "ls"}
)

// PathRequest names one object.
type PathRequest struct {
	Path pathname.Path `json:"path"`
}

// ListRequest asks for a directory's entries, by name, or for one junction.
type ListRequest struct {
	Path      pathname.Path `json:"path"`
	Recursive bool          `json:"recursive,omitempty"`
}

// EntryType says what an Entry is.
type EntryType string

// The types of entry.
const (
	DirectoryEntry EntryType = "directory"
	JunctionEntry  EntryType = "junction"
)

// Entry is a directory or a junction in a listing.
type Entry struct {
	Path pathname.Path `json:"path"`
	Type EntryType     `json:"type"`
	// FSN is a junction's target, or the replication FSN of a fileset's root.
	FSN fedfs.FSN `json:"fsn,omitzero"`
	// Locations is given for the built-in NSDB only: a listing never asks LDAP.
	Locations []fedfs.Location `json:"locations,omitempty"`
}
