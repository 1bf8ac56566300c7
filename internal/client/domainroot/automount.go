package domainroot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
)

const (
	// headStart is how long a server has to answer before the next is asked too.
	headStart = time.Second
	// answerTimeout is how long it has in all.
	answerTimeout = 5 * time.Second
)

// Choose returns the first of records whose server has the domain's root. The
// kernel would wait three minutes on a silent one, so they are asked here.
func Choose(ctx context.Context, dns *net.Resolver, domain Name, records []Record) (fedfs.Server, error) {
	return first(ctx, records, func(ctx context.Context, r Record) (fedfs.Server, error) {
		addrs, err := addresses(ctx, dns, r.Server)
		if err == nil {
			_, err = first(ctx, addrs, func(ctx context.Context, addr netip.AddrPort) (struct{}, error) {
				return struct{}{}, probe(ctx, addr, domain)
			})
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", r.Server, err)
		}
		return r.Server, err
	})
}

func probe(ctx context.Context, addr netip.AddrPort, domain Name) error {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	err := withRoot(ctx, addr, domain, func(*nfsclient.Client, *nfsclient.Result) error { return nil })
	if needsCredentials(err) {
		return nil
	}
	return err
}

// first returns the earliest success of try. Each candidate starts when the one
// before it has failed or has had its head start.
func first[C, R any](ctx context.Context, candidates []C, try func(context.Context, C) (R, error)) (result R, err error) {
	type outcome struct {
		result R
		err    error
	}
	var tries sync.WaitGroup
	defer tries.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome, len(candidates))
	var failures []error
	for started := 0; len(failures) < len(candidates); {
		var next <-chan time.Time
		if started < len(candidates) {
			candidate := candidates[started]
			tries.Go(func() {
				result, err := try(ctx, candidate)
				outcomes <- outcome{result, err}
			})
			started++
			next = time.After(headStart)
		}
		select {
		case <-next:
		case o := <-outcomes:
			if o.err == nil {
				return o.result, nil
			}
			failures = append(failures, o.err)
		}
	}
	return result, cmp.Or(errors.Join(failures...), errors.New("there is no server to ask"))
}

// Options is mount options that are safe in a map entry.
type Options struct{ list []string }

var optionSyntax = regexp.MustCompile(`^[a-z0-9_-]+(=[A-Za-z0-9_.:/+-]+)?$`)

// ParseOptions reads mount options that are separated by commas.
func ParseOptions(text string) (Options, error) {
	list := strings.FieldsFunc(text, func(r rune) bool { return r == ',' })
	for _, option := range list {
		switch name, _, _ := strings.Cut(option, "="); {
		case !optionSyntax.MatchString(option) || name[0] == '-':
			return Options{}, fmt.Errorf("%q is not a mount option", option)
		case name == "ro":
			return Options{}, errors.New("the option ro is refused: every file server behind a junction would be mounted read-only too")
		case name == "port" || name == "fstype":
			return Options{}, fmt.Errorf("the option %s is refused: it is set for each server", name)
		}
	}
	return Options{list}, nil
}

// MapEntry returns the autofs map entry that mounts a domain's root from server.
func MapEntry(domain Name, server fedfs.Server, extra Options) string {
	// Without a port, autofs bind-mounts a local directory if the server is this machine.
	options := []string{"fstype=nfs4", fmt.Sprint("port=", server.Port())}
	// Any user can make us mount any domain's servers.
	for _, risk := range []string{"suid", "dev"} {
		if !slices.Contains(extra.list, risk) {
			options = append(options, "no"+risk)
		}
	}
	return fmt.Sprintf("-%s %s:%s", strings.Join(append(options, extra.list...), ","), server.Host(), domain.Path())
}
