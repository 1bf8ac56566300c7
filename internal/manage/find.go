package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

// FindRequest asks for the junctions at or below Path that meet every condition that is set.
type FindRequest struct {
	Path pathname.Path `json:"path,omitzero"`
	// Host is a file server, under any name or address, on any port.
	Host string `json:"host,omitempty"`
	// Unreachable asks for those that have no location that is not down.
	Unreachable bool `json:"unreachable,omitempty"`
	// UnusedSeconds asks for those that no client has asked this gateway about for so long.
	UnusedSeconds uint32 `json:"unused_seconds,omitempty"`
}

// FindEvent has one of its fields.
type FindEvent struct {
	Found   *Found `json:"found,omitempty"`
	Warning string `json:"warning,omitempty"`
}

// Found is a junction that was found.
type Found struct {
	Path pathname.Path `json:"path"`
	FSN  fedfs.FSN     `json:"fsn"`
	// Locations are those on the Host that was asked for.
	Locations []fedfs.Location `json:"locations,omitempty"`
	// UnusedSince is its last use, or else when it was made or the gateway began to keep track.
	UnusedSince time.Time `json:"unused_since"`
}

// Find sends junctions, by path. It fails at the end if an NSDB could not be asked.
func (m *Manager) Find(ctx context.Context, r FindRequest, send func(FindEvent) error) error {
	top, err := m.ns.Find(r.Path)
	if err != nil {
		return err
	}
	var onHost *host
	if r.Host != "" {
		if onHost, err = m.host(ctx, r.Host); err != nil {
			return err
		}
	}
	unusedFor := time.Duration(r.UnusedSeconds) * time.Second
	for _, warning := range m.doubtsAboutUse(unusedFor) {
		if err := send(FindEvent{Warning: warning}); err != nil {
			return err
		}
	}
	var (
		lost    = map[fedfs.NSDBName]error{} // each costs one time-out, not one for each junction
		skipped int
		matched bool
	)
	for n := range top.AndBelow() {
		found := Found{UnusedSince: m.referrals.UnusedSince(n)}
		if !n.IsJunction() || time.Since(found.UnusedSince) < unusedFor {
			continue
		}
		if found.FSN, _, _ = n.Target(); onHost != nil || r.Unreachable {
			var fileset *fedfs.Fileset
			if lost[found.FSN.NSDB] == nil {
				if fileset, err = m.referrals.Fileset(ctx, n); err != nil && !resolver.IsDenial(err) {
					lost[found.FSN.NSDB] = err
				}
			}
			if lost[found.FSN.NSDB] != nil {
				skipped++
				continue
			}
			fsls := cmp.Or(fileset, &fedfs.Fileset{}).FSLs
			for _, fsl := range fsls {
				if onHost != nil && onHost.has(fsl.Location.Server) {
					found.Locations, matched = append(found.Locations, fsl.Location), true
				}
			}
			if onHost != nil && len(found.Locations) == 0 || r.Unreachable && !m.referrals.Unreachable(n, fsls) {
				continue
			}
		}
		found.Path = n.Path()
		if err := cmp.Or(ctx.Err(), send(FindEvent{Found: &found})); err != nil {
			return err
		}
	}
	var warning string
	if onHost != nil && !matched {
		warning = onHost.unknown()
	}
	if onHost != nil && onHost.doubt != nil {
		warning = fmt.Sprintf("locations under another name of the server may be missing: %v", onHost.doubt)
	}
	if warning != "" {
		if err := send(FindEvent{Warning: warning}); err != nil {
			return err
		}
	}
	if skipped > 0 {
		return failure.Newf(failure.Unavailable, "%d junctions with their filesets in LDAP could not be searched: %v", skipped, errors.Join(slices.Collect(maps.Values(lost))...))
	}
	return nil
}

func (m *Manager) doubtsAboutUse(unusedFor time.Duration) (doubts []string) {
	if unusedFor == 0 {
		return nil
	}
	if m.state.Group != nil {
		doubts = append(doubts, fmt.Sprintf("this is the view of %s alone; a junction is unused only if every gateway of the group lists it", m.state.Name()))
	}
	if known := time.Since(m.referrals.UsesKnownSince()); known < unusedFor {
		doubts = append(doubts, fmt.Sprintf("the gateway has kept track for only %s, so it cannot tell yet", known.Round(time.Second)))
	}
	return doubts
}
