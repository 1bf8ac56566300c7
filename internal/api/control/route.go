// Package control is the gateway's control API: HTTP and JSON on a Unix socket in
// the state directory, for the gateway's owner only. It holds the routes, the server
// and the client. The messages, and what the routes do, belong to packages manage and observe.
package control

import (
	"os"
	"path/filepath"
	"strconv"

	"github.com/fedgate/fedgate/internal/failure"
)

// SocketName is the name of the socket in the state directory.
const SocketName = "control.sock"

// Route is a call with one answer. It is a POST to /v1/ and its name.
type Route[Request, Response any] struct {
	Name string
	// Changes marks a call that changes the gateway.
	Changes bool
}

// Stream is a call whose answer is a series of items, one JSON object to a line.
type Stream[Request, Item any] struct {
	Name    string
	Changes bool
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

// withSocketPath calls use with a path to the socket that fits a Unix address,
// however deep the state directory is.
func withSocketPath(stateDir string, use func(path string) error) error {
	const maxUnixPath = 107
	if path := filepath.Join(stateDir, SocketName); len(path) <= maxUnixPath && path[0] != '@' {
		return use(path)
	}
	dir, err := os.Open(stateDir)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return use(filepath.Join("/proc/self/fd", strconv.Itoa(int(dir.Fd())), SocketName))
}
