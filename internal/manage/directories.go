package manage

import (
	"context"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// PathRequest names one object.
type PathRequest struct {
	Path pathname.Path `json:"path"`
}

// ListRequest asks for a directory's entries, by name, or for one entry of another kind.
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
	LinkEntry      EntryType = "link"
)

// Entry is a directory, a junction or a link in a listing.
type Entry struct {
	Path pathname.Path `json:"path"`
	Type EntryType     `json:"type"`
	// FSN is a junction's target, or the replication FSN of a fileset's root.
	FSN fedfs.FSN `json:"fsn,omitzero"`
	// Locations is given for the built-in NSDB only: a listing never asks LDAP.
	Locations []fedfs.Location `json:"locations,omitempty"`
	// Target is a link's.
	Target string `json:"target,omitempty"`
	// Options are the entry's own mount options.
	Options mountopt.List `json:"options,omitzero"`
}

// Mkdir makes a directory and its parents.
func (m *Manager) Mkdir(ctx context.Context, r PathRequest) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error { return tx.Mkdir(r.Path) })
}

// Rmdir removes an empty directory.
func (m *Manager) Rmdir(ctx context.Context, r PathRequest) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error { return tx.Rmdir(r.Path) })
}

// List sends a directory's entries, or one entry of another kind.
func (m *Manager) List(_ context.Context, r ListRequest, send func(Entry) error) error {
	top, err := m.ns.Find(r.Path)
	switch {
	case err != nil:
		return err
	case !top.IsDirectory():
		return send(listEntry(top))
	}
	nodes := top.Walk()
	if !r.Recursive {
		nodes = slices.Values(top.Children())
	}
	for n := range nodes {
		if err := send(listEntry(n)); err != nil {
			return err
		}
	}
	return nil
}

func listEntry(n *namespace.Node) Entry {
	fsn, builtin, _ := n.Target()
	e := Entry{Path: n.Path(), Type: DirectoryEntry, FSN: fsn, Options: mountopt.Known(n.Options())}
	if n.IsJunction() {
		e.Type = JunctionEntry
	} else if e.Target = n.Link(); e.Target != "" {
		e.Type = LinkEntry
	}
	if builtin != nil {
		for _, fsl := range builtin.FSLs {
			e.Locations = append(e.Locations, fsl.Location)
		}
	}
	return e
}
