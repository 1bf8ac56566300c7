package namespace

import "github.com/fedgate/fedgate/internal/fedfs"

// References returns how many junctions and replicated filesets have an FSN.
func (tx *Tx) References(fsn fedfs.FSN) int { return tx.tree.refs(fsn) + tx.refs[fsn] }
