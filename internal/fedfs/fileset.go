// Package fedfs holds the values of the federated file system protocols: fileset
// names and locations (RFC 7532 2.7, 2.8), and their forms as text.
package fedfs

import (
	"crypto/sha256"
	"fmt"

	"github.com/google/uuid"
)

// MaxFSLs is the most locations that one fileset may have.
const MaxFSLs = 256

// DefaultTTL is the FsnTTL of a new fileset, in seconds, as in RFC 7532 5.1.1.1.
const DefaultTTL = 300

// FSN names a fileset (RFC 7532 2.7).
type FSN struct {
	UUID uuid.UUID `json:"uuid"`
	NSDB NSDBName  `json:"nsdb"`
}

func (f FSN) String() string { return f.UUID.String() + " at " + f.NSDB.String() }

// Fileset is what an NSDB holds under an FSN. It is not changed once shared.
type Fileset struct {
	// TTL is how many seconds the FSLs may be cached; 0 forbids it (RFC 7532 2.7).
	TTL   uint32 `json:"ttl"`
	FSLs  []FSL  `json:"fsls"`
	Notes *Notes `json:"notes,omitempty"`
}

// Digest is equal for filesets with the same TTL and the same FSLs in the same order, apart
// from notes. Nil counts as one with no FSL, and those are all equal.
func (f *Fileset) Digest() string {
	sum := sha256.New()
	if f != nil {
		for _, fsl := range f.FSLs {
			fmt.Fprintln(sum, f.TTL, fsl.UUID, fsl.Location.URI(), fsl.Info)
		}
	}
	return fmt.Sprintf("%x", sum.Sum(nil))
}

// FSL is one NFS location of a fileset (RFC 7532 2.8).
type FSL struct {
	UUID     uuid.UUID `json:"uuid"`
	Location Location  `json:"location"`
	Info
	Notes *Notes `json:"notes,omitempty"`
}

// Info is what an FSL says for fs_locations_info (RFC 5661 11.10.1).
type Info struct {
	Currency int32 `json:"currency"`
	ValidFor int32 `json:"valid_for"`

	Writable bool `json:"writable"`
	Going    bool `json:"going"`
	Split    bool `json:"split"`
	RDMA     bool `json:"rdma"`
	VarSub   bool `json:"var_sub"`

	ClassSimul    uint8 `json:"class_simul"`
	ClassHandle   uint8 `json:"class_handle"`
	ClassFileid   uint8 `json:"class_fileid"`
	ClassWritever uint8 `json:"class_writever"`
	ClassChange   uint8 `json:"class_change"`
	ClassReaddir  uint8 `json:"class_readdir"`

	ReadRank   uint8 `json:"read_rank"`
	ReadOrder  uint8 `json:"read_order"`
	WriteRank  uint8 `json:"write_rank"`
	WriteOrder uint8 `json:"write_order"`
}

// DefaultInfo returns the values that RFC 7532 5.1.3.2 recommends.
func DefaultInfo() Info { return Info{Currency: -1, Split: true, RDMA: true} }
