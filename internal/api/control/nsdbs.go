package control

import (
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// The routes for the parameters of NSDBs.
var (
	AddNSDB   = Route[AddNSDBRequest, Warnings]{Name: "nsdb/add", Changes: true}
	ListNSDBs = Route[None, []NSDB]{Name: "nsdb/ls"}
	// CheckNSDBs is ListNSDBs after asking each of them.
	CheckNSDBs = Route[None, []NSDB]{Name: "nsdb/check"}
	RemoveNSDB = Route[NSDBRequest, None]{Name: "nsdb/rm", Changes: true}
)

// NSDBRequest names an NSDB.
type NSDBRequest struct {
	Name fedfs.NSDBName `json:"name"`
}

// AddNSDBRequest sets an NSDB's parameters, in place of any that it has.
type AddNSDBRequest struct {
	Name fedfs.NSDBName `json:"name"`
	fedfs.NSDBParams
}

// NSDB is an NSDB that has parameters on record.
type NSDB struct {
	Name fedfs.NSDBName `json:"name"`
	fedfs.NSDBParams
	// References counts the junctions and replicated filesets that name it.
	References int `json:"references"`

	State NSDBState `json:"state"`
	// Error says why the NSDB is down or, after CheckNSDBs, why it is of no use.
	Error string `json:"error,omitempty"`
	// Since is when State last changed.
	Since      time.Time `json:"since,omitzero"`
	LastAnswer time.Time `json:"last_answer,omitzero"`
	// CertificateExpiry is when the NSDB's certificate, or one that vouches for it, expires.
	CertificateExpiry time.Time `json:"certificate_expiry,omitzero"`
}

// NSDBState is whether an NSDB answered the gateway's latest request.
type NSDBState string

// The states of an NSDB.
const (
	NSDBUnknown NSDBState = "unknown" // it has not been asked with its present parameters
	NSDBUp      NSDBState = "up"
	NSDBDown    NSDBState = "down"
)
