package control

import "github.com/fedgate/fedgate/internal/fedfs"

// The routes for the parameters of NSDBs.
var (
	AddNSDB    = Route[AddNSDBRequest, Warnings]{Name: "nsdb/add", Changes: true}
	ListNSDBs  = Route[None, []NSDB]{Name: "nsdb/ls"}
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
}
