package control

import (
	"time"

	"github.com/google/uuid"
)

// GetStatus asks how the gateway is.
var GetStatus = Route[None, Status]{Name: "status"}

// Status describes a running gateway.
type Status struct {
	Version string    `json:"version"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
	State   string    `json:"state"`

	// The addresses that are listened on.
	NFS   []string `json:"nfs"`
	Admin string   `json:"admin,omitempty"`
	HTTP  string   `json:"http,omitempty"`

	Namespace   uuid.UUID `json:"namespace"`
	Directories int       `json:"directories"`
	Junctions   int       `json:"junctions"`

	Connections int `json:"connections"`
	Clients     int `json:"clients"`
	Sessions    int `json:"sessions"`

	// Group is nil for a single gateway.
	Group *Group `json:"group,omitempty"`
}

// Group is how a gateway stands to the others that share its namespace in etcd.
type Group struct {
	Name   string `json:"name"`
	Prefix string `json:"prefix"`
	// State is "current", "catching-up", "cut-off", "local-copy" or "diverged".
	State string `json:"state"`
	// Since is when the state last became "current", or ceased to be.
	Since   time.Time `json:"since"`
	Problem string    `json:"problem,omitempty"`
	// CopyProblem says why the local copy cannot be written.
	CopyProblem string `json:"copy_problem,omitempty"`
	// Member is the etcd server that the gateway follows.
	Member string `json:"member,omitempty"`
	// Changes counts the changes that the gateway has.
	Changes uint64 `json:"changes"`
	// Gateways is empty if etcd cannot be asked.
	Gateways []GroupGateway `json:"gateways"`
}

// GroupGateway is one gateway of a group.
type GroupGateway struct {
	Name string `json:"name"`
	Self bool   `json:"self,omitempty"`
	// Up says that it has followed etcd in the last few seconds.
	Up bool `json:"up"`
	// Lag counts the changes that it had not got when it last reported.
	Lag uint64 `json:"lag"`
}
