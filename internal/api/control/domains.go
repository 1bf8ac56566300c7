package control

import (
	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// The routes for domain roots.
var (
	AddDomain    = Route[DomainRequest, None]{Name: "domain/add", Changes: true}
	SetDomain    = Route[DomainRequest, None]{Name: "domain/set", Changes: true}
	RemoveDomain = Route[DomainRequest, None]{Name: "domain/rm", Changes: true}
	ListDomains  = Route[None, []Domain]{Name: "domain/ls"}
)

// DomainRequest names a domain and, except for its removal, all servers of its root.
type DomainRequest struct {
	Name     domainroot.Name `json:"name"`
	Replicas []fedfs.Server  `json:"replicas,omitempty"`
}

// Domain is a domain root.
type Domain struct {
	Name     domainroot.Name `json:"name"`
	Path     pathname.Path   `json:"path"`
	Replicas []fedfs.Server  `json:"replicas"`
	// Error says why the replication FSN does not resolve.
	Error *Error `json:"error,omitempty"`
}
