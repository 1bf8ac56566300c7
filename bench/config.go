package bench

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

// Workload says what one operation of a run is.
type Workload string

// The workloads.
const (
	// Referral is one COMPOUND: PUTROOTFH, a LOOKUP for each name, and GETATTR of fs_locations.
	Referral Workload = "referral"
	// Cold is Referral, but asks for each junction once, so that no cache can help.
	Cold Workload = "cold"
	// Crossing is the five calls that Linux makes when it first enters a junction.
	Crossing Workload = "crossing"
	// ReadDir is one page of an endlessly repeated listing of Config.Path.
	ReadDir Workload = "readdir"
	// Mount is a new client that connects, registers, walks to a junction and leaves.
	Mount Workload = "mount"
	// Idle is Mount with clients that stay until Config.Hold after the last has arrived.
	Idle Workload = "idle"
)

// Distribution says how junctions are drawn.
type Distribution string

// The distributions.
const (
	Uniform Distribution = "uniform"
	// Zipf draws the k-th junction with a weight of 1/k^1.1.
	Zipf Distribution = "zipf"
)

const (
	maxConnections = 1024 // what fedgate takes from one address
	maxDepth       = 64   // the slots of a session
	maxDuration    = 24 * time.Hour
	maxCount       = 1_000_000_000
	maxIdleClients = 100_000
	maxJunctions   = 10_000_000
)

// ErrConfig marks a Config that cannot be run.
var ErrConfig = errors.New("bad settings")

// Junction is a path to ask for.
type Junction struct {
	Path string
	// Locations is the right answer, in any order, each as "server:/path" with the
	// server spelled as it is sent. If it is empty, all answers must equal the first.
	Locations []string
}

// Config describes a run. Only Address is required.
type Config struct {
	// Address is the server's HOST:PORT.
	Address string
	// Path is a junction, or a directory whose junctions are all used. The default is the root.
	Path string
	// Junctions takes the place of Path, except for ReadDir.
	Junctions []Junction

	Workload     Workload     // default Referral
	Distribution Distribution // default Uniform
	// Minor is the minor version. From 1 on, each connection has its own session.
	Minor int
	// Connections (default 1, at most 1,024) each keep Depth operations (default 1, at
	// most 64) in flight. For Mount and Idle it is how many clients arrive at once.
	Connections, Depth int

	// The run ends after Duration (default 10 s) or Count operations (default and at
	// most 10^9). For Idle, Count is the number of clients (default 1,000, at most 100,000).
	Duration time.Duration
	Count    int
	// Rate, if it is not 0, is how many operations fall due each second. Latency then
	// counts from when an operation was due, however long it waited to be sent.
	Rate float64
	// Hold is how long the clients of Idle stay silent. The default is 2 s.
	Hold time.Duration
	// Timeout limits each call of the set-up, and the wait for the operations that are
	// unfinished when Duration is over. The default is 10 s.
	Timeout time.Duration

	// ReservedPort connects from ports below 1024, which Linux nfsd wants unless the
	// export is "insecure". It takes privilege.
	ReservedPort bool
	// TLS, if it is not nil, has every connection start TLS (RFC 9289).
	TLS *tls.Config
	// ServerPID, if it is not 0, is the server's process on this Linux machine.
	ServerPID int
	// Change, if it is not nil, is called again and again during the run, one call at a
	// time. It makes one administrative change that leaves the answers as they are.
	Change func(context.Context) error
	// Progress, if it is not nil, is called each second with the totals so far.
	Progress func(elapsed time.Duration, operations, failures int64)
}

func (c Config) withDefaults() Config {
	c.Path = cmp.Or(c.Path, "/")
	c.Workload, c.Distribution = cmp.Or(c.Workload, Referral), cmp.Or(c.Distribution, Uniform)
	c.Connections, c.Depth = cmp.Or(c.Connections, 1), cmp.Or(c.Depth, 1)
	c.Duration, c.Timeout = cmp.Or(c.Duration, 10*time.Second), cmp.Or(c.Timeout, 10*time.Second)
	c.Hold = cmp.Or(c.Hold, 2*time.Second)
	if c.Workload == Idle {
		c.Count = cmp.Or(c.Count, 1000)
	}
	c.Count = cmp.Or(c.Count, maxCount)
	return c
}

func (c Config) check() error {
	var problems []error
	need := func(ok bool, format string, args ...any) {
		if !ok {
			problems = append(problems, fmt.Errorf("%w: %s", ErrConfig, fmt.Sprintf(format, args...)))
		}
	}
	need(c.Address != "", "name the server")
	need(slices.Contains([]Workload{Referral, Cold, Crossing, ReadDir, Mount, Idle}, c.Workload),
		"workload must be referral, cold, crossing, readdir, mount or idle")
	need(c.Distribution == Uniform || c.Distribution == Zipf, "distribution must be uniform or zipf")
	need(c.Minor >= 0 && c.Minor <= nfsproto.MaxMinor, "minor must be 0, 1 or 2")
	need(c.Connections > 0 && c.Connections <= maxConnections, "connections must be from 1 to %d", maxConnections)
	need(c.Depth > 0 && c.Depth <= maxDepth, "depth must be from 1 to %d", maxDepth)
	need(c.Depth == 1 || !c.newClients(), "a new client makes one call at a time, so depth must be 1")
	for _, d := range []time.Duration{c.Duration, c.Hold, c.Timeout} {
		need(d > 0 && d <= maxDuration, "duration, hold and timeout must be positive and at most %v, which %v is not", maxDuration, d)
	}
	need(c.Count > 0 && c.Count <= maxCount, "count must be from 1 to %d", maxCount)
	need(c.Count <= maxIdleClients || c.Workload != Idle, "count must be at most %d idle clients", maxIdleClients)
	need(c.Rate >= 0 && !math.IsInf(c.Rate, 0), "rate must be a number that is not negative")
	need(len(c.Junctions) <= maxJunctions, "there may be at most %d junctions", maxJunctions)
	need(len(c.Junctions) == 0 || c.Workload != ReadDir, "readdir takes a directory, not a list of junctions")
	need(c.ServerPID >= 0, "pid cannot be negative")
	return errors.Join(problems...)
}

// newClients reports whether each operation has a connection of its own.
func (c Config) newClients() bool { return c.Workload == Mount || c.Workload == Idle }
