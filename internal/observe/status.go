package observe

import (
	"context"
	"os"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/version"
)

// sidesTimeout keeps status quick on a diverged gateway, where a slow answer would cost it its address.
const sidesTimeout = 4 * time.Second

// Status describes a running gateway.
type Status struct {
	Version string    `json:"version"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
	State   string    `json:"state"`

	Addresses

	Namespace   uuid.UUID `json:"namespace"`
	Directories int       `json:"directories"`
	Junctions   int       `json:"junctions"`
	// Unreachable counts the junctions with no location that is not down.
	Unreachable int `json:"unreachable_junctions"`
	// Revision is the number of the latest change, and Changed its time.
	Revision uint64          `json:"revision"`
	Changed  time.Time       `json:"changed"`
	Store    statedir.Health `json:"store"`

	Connections int `json:"connections"`
	Clients     int `json:"clients"`
	Sessions    int `json:"sessions"`

	// Kerberos is empty without a keytab.
	Kerberos []gss.State `json:"kerberos,omitempty"`

	// Group is nil for a single gateway.
	Group *Group `json:"group,omitempty"`

	// Attention is all that is known to be wrong. It is nil only from an older release.
	Attention []Concern `json:"attention"`
}

// Addresses are those that are listened on.
type Addresses struct {
	NFS   []string `json:"nfs"`
	Admin string   `json:"admin,omitempty"`
	HTTP  string   `json:"http,omitempty"`
	API   string   `json:"api,omitempty"`
	// UserSocket is the socket for local users with a grant.
	UserSocket string `json:"user_socket,omitempty"`
}

// Group is how a gateway stands to the others that share its namespace in etcd.
type Group struct {
	Name   string          `json:"name"`
	Prefix string          `json:"prefix"`
	State  etcdstore.State `json:"state"`
	// Since is when the state last became "current", or ceased to be.
	Since   time.Time `json:"since"`
	Problem string    `json:"problem,omitempty"`
	// CopyProblem says why the local copy cannot be written.
	CopyProblem string `json:"copy_problem,omitempty"`
	// Member is the etcd server that the gateway follows.
	Member string `json:"member,omitempty"`
	// Changes counts the changes that the gateway has.
	Changes uint64 `json:"changes"`
	// Disputes names the gateways that may have changes that etcd has lost. No change is made meanwhile.
	Disputes []string `json:"disputes,omitempty"`
	// Ours and Theirs are the sides of a divergence, if what etcd holds can be read in time. Its
	// namespace is the nil UUID if that is nothing.
	Ours   *namespace.Summary `json:"ours,omitempty"`
	Theirs *namespace.Summary `json:"theirs,omitempty"`
	// Gateways is empty if etcd cannot be asked.
	Gateways []etcdstore.Gateway `json:"gateways"`
}

// Status asks etcd for the other gateways, if there are any.
func (o *Observer) Status(ctx context.Context) (Status, error) {
	now := o.Snapshot()
	summary, stats := now.Namespace, now.NFS
	s := Status{
		Version: version.String(), PID: os.Getpid(), Started: o.Started, State: o.State.Path, Addresses: o.Addresses,
		Namespace: summary.ID, Directories: summary.Directories, Junctions: summary.Junctions, Unreachable: now.Unreachable,
		Revision: summary.Revision, Changed: summary.Changed, Store: now.Store,
		Connections: stats.Connections, Clients: stats.Clients, Sessions: stats.Sessions, Kerberos: now.Kerberos, Group: now.Group,
	}
	if s.Group != nil && s.Group.Problem == "" {
		gateways, err := o.State.Group.Group(ctx)
		s.Group.Gateways, s.Group.Problem = append(s.Group.Gateways, gateways...), textOf(err)
	} else if s.Group != nil && s.Group.State == etcdstore.Diverged {
		ctx, cancel := context.WithTimeout(ctx, sidesTimeout)
		defer cancel()
		if theirs, _, err := o.State.Theirs(ctx); err == nil {
			s.Group.Ours, s.Group.Theirs = &summary, &theirs
		}
	}
	s.Attention = o.concerns(now)
	return s, nil
}

// Group is what is known without asking etcd. It is nil for a single gateway.
func (o *Observer) Group() *Group {
	s, ok := o.State.Standing()
	if !ok {
		return nil
	}
	return &Group{
		Name: s.Name, Prefix: s.Prefix, State: s.State, Since: s.Since, Member: s.Member, Changes: s.Changes,
		Problem: textOf(s.Problem), CopyProblem: textOf(s.CopyProblem), Disputes: s.Disputes, Gateways: []etcdstore.Gateway{},
	}
}

func textOf(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
