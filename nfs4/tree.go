package nfs4

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/fedgate/fedgate/internal/pathname"
)

// Tree is the namespace that a Server exports. Its methods and those of its
// nodes are called concurrently, on the request path: they answer from memory.
type Tree interface {
	// ID tells this namespace's filehandles from those of any other. When it changes,
	// all handles given out before are stale.
	ID() [16]byte
	// Root returns the root directory.
	Root() Node
	// Directory returns the directory or the symbolic link with the given id, or nil if there is none.
	Directory(id FileID) Node
}

// Node is a directory, a junction, a wildcard or a symbolic link.
type Node interface {
	// Stat returns the node's attributes as they are now.
	Stat() Stat
	// Name returns the node's name in its parent.
	Name() string
	// Parent returns the directory that holds the node, or nil for the root.
	Parent() Node
	// Lookup returns the entry of a directory that answers to name, which may be a
	// wildcard, or nil if there is none. It must not keep name.
	Lookup(name []byte) Node
	// Next returns the entry of a directory with the lowest cookie above after, or
	// nil if there is none. It never returns a wildcard.
	Next(after Cookie) Node
}

// Lister is a Node that finds several entries for less than a call of Next for each.
type Lister interface {
	// List appends to entries what successive calls of Next would return, until it is
	// full to its capacity or the directory ends. It may stop sooner, after one at least.
	List(entries []Node, after Cookie) []Node
}

// Linker is a Node that can be a symbolic link. If a Tree has any, its root is a Linker too.
type Linker interface {
	// LinkTarget returns the text of a node of the kind Symlink. It never changes, since clients cache it.
	LinkTarget() string
}

// FileID identifies a node for all time. Its top bit is clear: the server keeps
// the other half of the numbers for the names that wildcards answer.
type FileID uint64

// Cookie is an entry's lasting place in its directory. It is above 2 (RFC 7530 16.24.4).
type Cookie uint64

// Kind says what a node is.
type Kind uint8

const (
	// Directory is a directory of a present file system.
	Directory Kind = iota
	// Junction is the root of an absent file system.
	Junction
	// Wildcard stands for a separate junction under each name that it answers.
	Wildcard
	// Symlink is a symbolic link in a present file system. Its Node is a Linker.
	Symlink
)

// Stat holds the attributes of a node.
type Stat struct {
	Kind   Kind
	ID     FileID
	Cookie Cookie
	// Fileset is the id of the root of the node's file system, and gives the fsid.
	// It is the id of the node or of one of its ancestors; for a junction, its own.
	Fileset FileID

	// The rest is for directories and links only.

	// Change differs whenever the entries do, also across restarts.
	Change   uint64
	Modified time.Time
	// Entries is the number of entries that Next returns.
	Entries int
}

// Locator says where file systems can be found, best location first.
//
// It is asked about junctions and wildcards, and about the root directory of a
// present file system, for which it lists the replicas, if there are any.
type Locator interface {
	// Cached appends the answer to r if it can do so without waiting, and reports
	// whether it did. When it reports false, the server empties r and calls Resolve.
	Cached(q Query, r *Referral) bool
	// Resolve appends the answer to r, and may wait: other calls go on meanwhile.
	//
	// On a junction, ErrDelay becomes NFS4ERR_DELAY and any other error becomes
	// NFS4ERR_SERVERFAULT. A present directory answers any error with an empty
	// list, because a failure there would fail a mount.
	Resolve(ctx context.Context, q Query, r *Referral) error
}

// ErrDelay asks the client to try again shortly. Linux does so without end, so a
// Locator must not keep returning it.
var ErrDelay = errors.New("nfs4: try again later")

// Query asks for the locations of one file system on behalf of one client.
type Query struct {
	Node Node
	// Name is the name that was looked up if Node is a wildcard, and otherwise
	// nil. It is valid only during the call.
	Name []byte
	// Client is the caller's address, never in IPv4-mapped form.
	Client netip.Addr
	// TLS says that the caller uses TLS, and so will insist on it with the locations.
	TLS bool
}

// Referral is the answer to a Query. The server reuses it from call to call, so
// that filling it need not allocate.
type Referral struct {
	Locations []Location
}

// Location is one place where a file system can be found. Only Server and Path
// appear in fs_locations; the rest is for fs_locations_info (RFC 5661 11.10).
type Location struct {
	// Server is a DNS name, an IP address or a universal address (RFC 5661 11.9).
	Server string
	Path   Path

	// Currency is how many seconds the copy may lag, or negative if that is unknown.
	Currency int32
	// ValidFor is the number of seconds after which to ask again, or 0. A reply
	// carries the smallest value that is above 0.
	ValidFor int32

	Writable, Going, Split, RDMA bool
	// VarSub says that Path holds variables. A reply has the flag if any location does.
	VarSub bool

	ClassSimul, ClassHandle, ClassFileid, ClassWritever, ClassChange, ClassReaddir uint8
	ReadRank, ReadOrder, WriteRank, WriteOrder                                     uint8
}

// Path is a valid absolute path on an NFS server. The zero value is the root.
type Path = pathname.Path

// ParsePath reads an absolute path whose components are separated by slashes.
func ParsePath(text string) (Path, error) { return pathname.Parse(text) }
