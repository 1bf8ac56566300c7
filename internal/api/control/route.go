// Package control is the gateway's control API: HTTP and JSON on a Unix socket for the gateway's
// owner, on another for local users, and over TLS. It holds the routes, the server and the client.
// The messages, and what the routes do, belong to packages manage and observe.
package control

import (
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
)

// Route is a call with one answer. It is a POST to /v1/ and its name.
type Route[Request, Response any] struct {
	Name string
	// Changes marks a call that changes the gateway.
	Changes bool
	Needs   manage.Rule
}

// Stream is a call whose answer is a series of items, one JSON object to a line.
type Stream[Request, Item any] struct {
	Name    string
	Changes bool
	Needs   manage.Rule
}

// frame is a line of a Stream. The last has Done or Error, so that an answer that
// was cut short cannot pass for a whole one.
type frame[Item any] struct {
	Item  *Item          `json:"item,omitempty"`
	Error *failure.Error `json:"error,omitempty"`
	Done  bool           `json:"done,omitempty"`
}

// None is the message of a call that needs none.
type None struct{}
