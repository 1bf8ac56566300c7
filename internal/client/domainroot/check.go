package domainroot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

const (
	// maxListing is the largest directory that is read.
	maxListing = 1_000_000
	// maxSurveys is how many servers are walked at once.
	maxSurveys = 8
)

// CheckConfig says how to check a domain.
type CheckConfig struct {
	DNS *net.Resolver
	// Login, if not nil, is used where a server wants Kerberos.
	Login *gss.Credentials
	// MaxEntries is how many entries of each server are compared.
	MaxEntries int
	// Timeout limits the walk of each server.
	Timeout time.Duration
}

// Finding is what one address of a record's server says.
type Finding struct {
	Record
	Address netip.AddrPort `json:"address,omitzero"`
	// Entries is how many were read, and Partial that there are more.
	Entries int  `json:"entries"`
	Partial bool `json:"partial,omitempty"`
	// Fault is empty if the server exports the root and agrees with the first that does.
	Fault string `json:"fault,omitempty"`

	contents map[pathname.Path]string
}

// Check asks every server that DNS names for the domain's root, and compares what
// they hold: the same names, and the same set of locations for each junction.
func Check(ctx context.Context, domain Name, cfg CheckConfig) ([]*Finding, error) {
	records, err := Lookup(ctx, cfg.DNS, domain)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(records, func(a, b Record) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), strings.Compare(a.Server.String(), b.Server.String()))
	})
	var (
		findings []*Finding
		surveys  errgroup.Group
	)
	surveys.SetLimit(maxSurveys)
	for _, record := range records {
		addrs, err := addresses(ctx, cfg.DNS, record.Server)
		if err != nil {
			findings = append(findings, &Finding{Record: record, Fault: err.Error()})
		}
		for _, addr := range addrs {
			f := &Finding{Record: record, Address: addr, contents: map[pathname.Path]string{}}
			findings = append(findings, f)
			surveys.Go(func() error {
				if err := f.survey(ctx, domain, cfg); needsCredentials(err) {
					f.Fault = fmt.Sprint("it answers, but could not be checked without other credentials: ", err)
				} else if err != nil {
					f.Fault = err.Error()
				}
				return nil
			})
		}
	}
	_ = surveys.Wait() // each keeps its failure in its finding
	if i := slices.IndexFunc(findings, func(f *Finding) bool { return f.Fault == "" }); i >= 0 {
		for _, f := range findings[i+1:] {
			if f.Fault == "" {
				f.Fault = f.differenceFrom(findings[i])
			}
		}
	}
	return findings, ctx.Err()
}

func (f *Finding) survey(ctx context.Context, domain Name, cfg CheckConfig) error {
	ctx, cancel := context.WithTimeout(ctx, cfg.Timeout)
	defer cancel()
	// A silent server need not take the time of a whole walk.
	silent := time.AfterFunc(answerTimeout, cancel)
	err := withRoot(ctx, f.Address, domain, rpcsecgss.ForNFS(cfg.Login, f.Server.Host()), func(client *nfsclient.Client, root *nfsclient.Result) error {
		silent.Stop()
		if root.Referral {
			f.contents[domain.Path()] = describe(root)
			return nil
		}
		if root.HasLocations && root.Root != domain.Path() {
			return fmt.Errorf("its fs_root is %q, where RFC 6641 4.2 requires %s", root.Root, domain.Path())
		}
		return f.walk(ctx, client, domain.Path(), cfg.MaxEntries)
	})
	if silent.Stop(); errors.Is(err, context.Canceled) {
		return fmt.Errorf("it did not answer within %v", answerTimeout)
	}
	return err
}

// walk goes by name, so that servers that agree stop at the same entry.
func (f *Finding) walk(ctx context.Context, client *nfsclient.Client, dir pathname.Path, limit int) error {
	names, err := client.List(ctx, dir, maxListing)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(slices.Values(names)) {
		if f.Entries >= limit {
			f.Partial = true
			return nil
		}
		f.Entries++
		path, err := dir.Join(name)
		if err != nil {
			return err
		}
		switch result, err := client.Resolve(ctx, path); {
		case errors.Is(err, nfsproto.ErrNotDir), errors.Is(err, nfsproto.ErrSymlink):
			f.contents[path] = "a file"
		case err != nil:
			return err
		case result.Referral:
			f.contents[path] = describe(result)
		default:
			f.contents[path] = "a directory"
			if err := f.walk(ctx, client, path, limit); err != nil {
				return err
			}
		}
	}
	return nil
}

// describe leaves out the order of a junction's locations, which depends on what
// each server knows of their health. It prefers fs_locations_info, which is not cut to ten.
func describe(r *nfsclient.Result) string {
	var locations []string
	if r.Info != nil {
		for _, item := range r.Info.Items {
			for _, s := range item.Servers {
				locations = append(locations, s.Server+":"+item.Path.String())
			}
		}
	} else {
		for _, location := range r.Locations {
			for _, server := range location.Servers {
				locations = append(locations, server+":"+location.Path.String())
			}
		}
	}
	slices.Sort(locations)
	return fmt.Sprintf("a junction to %q", locations)
}

func (f *Finding) differenceFrom(model *Finding) string {
	paths := slices.AppendSeq(slices.Collect(maps.Keys(f.contents)), maps.Keys(model.contents))
	paths = slices.DeleteFunc(paths, func(p pathname.Path) bool { return f.contents[p] == model.contents[p] })
	if len(paths) == 0 {
		return ""
	}
	// The first in the order of the walk, which both have reached.
	path := slices.MinFunc(paths, func(a, b pathname.Path) int { return slices.Compare(a.Components(), b.Components()) })
	return fmt.Sprintf("it disagrees with %s: %q is %s here, and %s there",
		model.Server, path, cmp.Or(f.contents[path], "missing"), cmp.Or(model.contents[path], "missing"))
}
