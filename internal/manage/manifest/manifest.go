// Package manifest describes a namespace as an administrator wants it, reads and writes
// that description as a file, and plans the steps that lead there. docs/reference/namespace-file.md is the reference.
package manifest

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
)

// The versions of the format. Every one must stay readable. A file has the later one only if it needs that.
const (
	Version       = 1
	LatestVersion = 2
)

// Manifest is everything that an administrator sets. Parents of what it names are
// directories without being listed.
type Manifest struct {
	Version int `toml:"version" json:"version"`
	// Under makes it a manifest of one subtree, which says nothing of the rest, or of the settings.
	Under       *pathname.Path  `toml:"under,omitempty" json:"under,omitempty"`
	Domains     []string        `toml:"domains,omitempty,multiline" json:"domains,omitempty"`
	Directories []pathname.Path `toml:"directories,omitempty,multiline" json:"directories,omitempty"`
	Drained     []string        `toml:"drained,omitempty,multiline" json:"drained,omitempty"`
	NSDBs       []NSDB          `toml:"nsdb,omitempty" json:"nsdbs,omitempty"`
	Sites       []Site          `toml:"site,omitempty" json:"sites,omitempty"`
	// DirectoryOptions are directories too, and need not be in Directories.
	DirectoryOptions []Directory `toml:"directory,omitempty" json:"directory_options,omitempty"`
	Filesets         []Fileset   `toml:"fileset,omitempty" json:"filesets,omitempty"`
	// Replications gives the replicas of the root and of domain roots (RFC 7533 5.5).
	Replications []Entry `toml:"replication,omitempty" json:"replications,omitempty"`
	Junctions    []Entry `toml:"junction,omitempty" json:"junctions,omitempty"`
	Links        []Link  `toml:"link,omitempty" json:"links,omitempty"`
	Grants       []Grant `toml:"grant,omitempty" json:"grants,omitempty"`
}

// Top returns the path at and below which m describes the tree.
func (m *Manifest) Top() pathname.Path { return *cmp.Or(m.Under, &pathname.Path{}) }

// entries yields the replications and the junctions.
func (m *Manifest) entries(yield func(*Entry) bool) {
	for _, list := range [][]Entry{m.Replications, m.Junctions} {
		for i := range list {
			if !yield(&list[i]) {
				return
			}
		}
	}
}

// IsEmpty reports whether m describes a namespace that holds nothing but its root.
func (m *Manifest) IsEmpty() bool {
	return len(m.Domains)+len(m.Junctions)+len(m.Links) == 0 && !slices.ContainsFunc(m.allDirectories(), func(dir pathname.Path) bool { return !dir.IsRoot() })
}

// NSDB holds the connection parameters of an NSDB.
type NSDB struct {
	Source          Source        `toml:"-" json:"source,omitzero"`
	Name            fedfs.NSDBURL `toml:"name" json:"name"`
	FollowReferrals bool          `toml:"follow-referrals,omitempty" json:"follow_referrals,omitempty"`
	LDAPS           bool          `toml:"ldaps,omitempty" json:"ldaps,omitempty"`
	SystemCA        bool          `toml:"system-ca,omitempty" json:"system_ca,omitempty"`
	// CA holds the trust anchors in PEM form.
	CA string `toml:"ca,omitempty,multiline" json:"ca,omitempty"`
}

// Site is a set of networks that are near one another.
type Site struct {
	Source   Source            `toml:"-" json:"source,omitzero"`
	Name     string            `toml:"name" json:"name"`
	Networks []netip.Prefix    `toml:"networks" json:"networks"`
	Costs    map[string]uint32 `toml:"costs,omitempty,inline" json:"costs,omitempty"`
}

// Fileset is a built-in FSN that entries share.
type Fileset struct {
	Source Source `toml:"-" json:"source,omitzero"`
	// Name is the FSN's UUID, or any other text, from which a UUID is then derived.
	Name string `toml:"name" json:"name"`
	Contents
}

// FilesetFSN returns the FSN of the Fileset with the given name.
func FilesetFSN(name string) fedfs.FSN {
	id, err := uuid.Parse(name)
	if err != nil {
		id = uuid.NewSHA1(uuid.NameSpaceURL, []byte("fedgate:fileset:"+name))
	}
	return fedfs.FSN{UUID: id, NSDB: fedfs.Builtin()}
}

// Entry is a junction, or the replicas of a fileset's root. It has exactly one of
// Fileset, UUID with NSDB, and Contents.
type Entry struct {
	Source  Source          `toml:"-" json:"source,omitzero"`
	Path    pathname.Path   `toml:"path" json:"path"`
	Fileset string          `toml:"fileset,omitempty" json:"fileset,omitempty"`
	UUID    *uuid.UUID      `toml:"fsn,omitempty" json:"fsn,omitempty"`
	NSDB    *fedfs.NSDBName `toml:"nsdb,omitempty" json:"nsdb,omitempty"`
	Options mountopt.List   `toml:"options,omitzero" json:"options,omitzero"`
	Contents
}

// FSN returns the FSN that e names. If it names none, it has locations of its own.
func (e *Entry) FSN() (fedfs.FSN, bool) {
	switch {
	case e.Fileset != "":
		return FilesetFSN(e.Fileset), true
	case e.UUID != nil && e.NSDB != nil:
		return fedfs.FSN{UUID: *e.UUID, NSDB: *e.NSDB}, true
	}
	return fedfs.FSN{}, false
}

// Source is a place in a file. Line is 0 where there are no lines.
type Source struct {
	File string `json:"file,omitempty"`
	Line int    `json:"line,omitempty"`
}

func (s Source) String() string {
	if s.Line == 0 {
		return s.File
	}
	return fmt.Sprintf("%s:%d", s.File, s.Line)
}

// Compare orders sources by file and then by line.
func (s Source) Compare(other Source) int {
	return cmp.Or(cmp.Compare(s.File, other.File), cmp.Compare(s.Line, other.Line))
}

// Wrap puts the place, if it is known, before err.
func (s Source) Wrap(err error) error {
	if err == nil || s.File == "" {
		return err
	}
	return fmt.Errorf("%s: %w", s, err)
}

// Finding is something that does not carry over as it was written.
type Finding struct {
	Source
	Reason string `json:"reason"`
	// LeftOut says that entries are missing because of it. Otherwise it is a warning.
	LeftOut bool `json:"left_out"`
}
