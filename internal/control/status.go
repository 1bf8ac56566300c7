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
}
