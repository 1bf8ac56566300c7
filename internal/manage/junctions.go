package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/resolver"
)

// AddJunctionRequest has either Locations and Mirrors, for a new built-in FSN, or an FSN.
type AddJunctionRequest struct {
	Path      pathname.Path    `json:"path"`
	Locations []fedfs.Location `json:"locations,omitempty"`
	// Mirrors are read-only copies.
	Mirrors []fedfs.Location `json:"mirrors,omitempty"`
	// Spread makes the locations equals, where they would be in order, best first.
	Spread bool      `json:"spread,omitempty"`
	FSN    fedfs.FSN `json:"fsn,omitzero"`
	// Options take the place of any that an empty directory at Path has.
	Options mountopt.List `json:"options,omitzero"`
}

// setOptions is the last step of making the junction, so that no client sees it without them.
func (r AddJunctionRequest) setOptions(tx *namespace.Tx, made error) error {
	if made != nil || r.Options.IsZero() {
		return made
	}
	return tx.SetOptions(r.Path, r.Options.String())
}

// FSLs returns new FSLs for the locations and the mirrors.
func (r AddJunctionRequest) FSLs() ([]fedfs.FSL, error) {
	fsls, err := fedfs.AppendWritable(nil, slices.Concat(r.Locations, r.Mirrors), r.Spread)
	for i := range fsls {
		fsls[i].Writable = i < len(r.Locations)
	}
	return fsls, err
}

// CheckJunctionRequest has the locations that a junction is about to get.
type CheckJunctionRequest struct {
	Path      pathname.Path    `json:"path"`
	Locations []fedfs.Location `json:"locations"`
	// NewIn is the NSDB of a junction that is yet to be added.
	NewIn fedfs.NSDBName `json:"new_in,omitzero"`
}

// RefreshRequest names a fileset in LDAP.
type RefreshRequest struct {
	fedfs.FSN
	// Changed says that the caller has just changed it.
	Changed bool `json:"changed,omitempty"`
	// Await is the Digest of what the caller has written at a provider, which the NSDB may not have yet.
	Await string `json:"await,omitempty"`
}

// Junction is a junction, and what it resolves to.
type Junction struct {
	Path pathname.Path `json:"path"`
	FSN  fedfs.FSN     `json:"fsn"`
	// Options are the mount options that apply, and OwnOptions those that are set on the junction.
	Options    mountopt.List `json:"options,omitzero"`
	OwnOptions mountopt.List `json:"own_options,omitzero"`
	// Fileset is missing if Error says why the FSN does not resolve.
	Fileset *fedfs.Fileset `json:"fileset,omitempty"`
	Error   *failure.Error `json:"error,omitempty"`
	// Down has the servers that are down, and Unreachable says that it has no other.
	Down        []health.Status `json:"down,omitempty"`
	Unreachable bool            `json:"unreachable,omitempty"`
	// EmptyReferral says why none of the locations can be sent.
	EmptyReferral string `json:"empty_referral,omitempty"`
	// Skipped is what the NSDB holds under the FSN, but the gateway cannot use.
	Skipped []resolver.Skip `json:"skipped,omitempty"`
	// Cache is missing if nothing is cached, as with the built-in NSDB or a TTL of 0.
	Cache *Cached `json:"cache,omitempty"`
}

// Cached describes a fileset in the gateway's cache.
type Cached struct {
	Loaded time.Time `json:"loaded"`
	// Expires may have passed. Only the setting serve-stale then has the fileset served.
	Expires time.Time `json:"expires"`
	// RefreshError is why the latest attempt to read it again failed, if it did.
	RefreshError string `json:"refresh_error,omitempty"`
}

// AddJunction makes a junction and its parents.
func (m *Manager) AddJunction(ctx context.Context, r AddJunctionRequest) (Result, error) {
	fsls, err := r.FSLs()
	switch {
	case err != nil:
		return Result{}, err
	case (len(fsls) == 0) == r.FSN.NSDB.IsZero():
		return Result{}, errors.New("a junction needs either locations, or an FSN with its NSDB")
	case len(fsls) == 0:
		return m.addJunctionTo(ctx, r)
	}
	fileset := &fedfs.Fileset{TTL: fedfs.DefaultTTL, FSLs: fsls}
	plan := func(tx *namespace.Tx) error { return r.setOptions(tx, edit.BuiltinJunction(tx, r.Path, fileset)) }
	return m.update(ctx, plan, newJunctionWarnings(r.Path, fsls)...)
}

// addJunctionTo makes a junction to an FSN that is said to exist. One in LDAP that
// does not resolve earns only a warning: it may be made next, or its NSDB be down.
func (m *Manager) addJunctionTo(ctx context.Context, r AddJunctionRequest) (result Result, err error) {
	path, fsn := r.Path, r.FSN
	plan := func(tx *namespace.Tx) error { return r.setOptions(tx, edit.Junction(tx, path, fsn)) }
	if !fsn.NSDB.IsBuiltin() && m.ns.Try(plan) == nil {
		fileset, err := m.referrals.Resolver.Refresh(ctx, fsn)
		if err != nil {
			result.warn("clients cannot enter the junction yet: %v", err)
		} else if err := edit.CheckFit(path, fileset.FSLs); err != nil {
			return result, err
		} else {
			result.Warnings = newJunctionWarnings(path, fileset.FSLs)
		}
	}
	return m.update(ctx, plan, result.Warnings...)
}

func newJunctionWarnings(path pathname.Path, fsls []fedfs.FSL) []string {
	warnings := edit.Warnings(path, fsls)
	if n := len(slices.DeleteFunc(slices.Clone(fsls), func(fsl fedfs.FSL) bool { return !fsl.Writable })); n > 1 {
		warnings = append(warnings, fmt.Sprintf("writes will be split among the %d writable locations, unless they are the same storage; "+
			"export a copy ro, and give it with --mirror or mark it with `fedgate location set --writable=false`", n))
	}
	return warnings
}

// ShowJunction resolves a junction. An FSN that does not resolve is part of the answer.
func (m *Manager) ShowJunction(ctx context.Context, r PathRequest) (Junction, error) {
	n, err := m.findJunction(r.Path)
	if err != nil {
		return Junction{}, err
	}
	j := Junction{Path: r.Path, Options: referral.Options(n), OwnOptions: mountopt.Known(n.Options())}
	j.FSN, _, _ = n.Target()
	if j.FSN.NSDB.IsBuiltin() {
		j.Fileset, err = m.referrals.Fileset(ctx, n)
	} else {
		j.Fileset, j.Skipped, err = m.referrals.Resolver.Explain(ctx, j.FSN)
		if e := m.referrals.Resolver.Inspect(j.FSN); e.Fileset != nil && err == nil {
			j.Cache = &Cached{Loaded: e.Loaded, Expires: e.Expires, RefreshError: e.Error}
		}
	}
	if err != nil {
		j.Error, j.Unreachable = failure.Of(err), resolver.IsDenial(err)
		return j, nil
	}
	j.Down, j.Unreachable = m.referrals.DownServers(n, j.Fileset.FSLs), m.referrals.Unreachable(n, j.Fileset.FSLs)
	if err := m.referrals.CheckReferral(ctx, n, j.Fileset); err != nil {
		j.EmptyReferral = err.Error()
	}
	return j, nil
}

// JunctionFSN returns a junction's FSN, and asks no NSDB.
func (m *Manager) JunctionFSN(_ context.Context, r PathRequest) (fsn fedfs.FSN, err error) {
	n, err := m.findJunction(r.Path)
	if err == nil {
		fsn, _, _ = n.Target()
	}
	return fsn, err
}

// CheckJunction says what the gateway would make of a junction, and changes nothing.
func (m *Manager) CheckJunction(_ context.Context, r CheckJunctionRequest) (Result, error) {
	if !r.NewIn.IsZero() {
		fsn := fedfs.FSN{UUID: uuid.New(), NSDB: r.NewIn}
		if err := m.ns.Try(func(tx *namespace.Tx) error { return edit.Junction(tx, r.Path, fsn) }); err != nil {
			return Result{}, err
		}
	}
	fsls := make([]fedfs.FSL, len(r.Locations))
	for i, location := range r.Locations {
		fsls[i].Location = location
	}
	return Result{Warnings: edit.Warnings(r.Path, fsls)}, edit.CheckFit(r.Path, fsls)
}

// RefreshFSN reads a cached fileset again rather than drop it, so that its junctions
// still work if the NSDB cannot be asked just now.
func (m *Manager) RefreshFSN(ctx context.Context, r RefreshRequest) (result Result, _ error) {
	defer m.referrals.Reconsider()
	fsn := r.FSN
	if r.Changed {
		m.changedLDAP.Store(author(ctx).Name(), time.Now())
	}
	if _, recorded := m.ns.Settings().NSDBs[fsn.NSDB]; recorded && r.Await != "" {
		if !m.awaitFileset(ctx, fsn, r.Await) {
			result.warn("%s has not got the change after %v; once it has, `fedgate junction show PATH --refresh` shows it to the gateway", fsn.NSDB, replicationWait)
		}
	} else if m.referrals.Resolver.Inspect(fsn).Fileset == nil {
		m.referrals.Resolver.Invalidate(fsn)
	} else if _, err := m.referrals.Resolver.Refresh(ctx, fsn); err != nil && !resolver.IsDenial(err) {
		result.warn("the gateway could not read the fileset again, and keeps its copy until that expires: %v", err)
	}
	return result, nil
}

func (m *Manager) findJunction(path pathname.Path) (*namespace.Node, error) {
	n, err := m.ns.Find(path)
	if err == nil && !n.IsJunction() {
		return nil, namespace.NotJunction(path, n.Link())
	}
	return n, err
}

// RemoveJunction removes a junction.
func (m *Manager) RemoveJunction(ctx context.Context, r PathRequest) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error { return tx.RemoveJunction(r.Path) })
}
