package domainroot

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/client/stagger"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
)

// answerTimeout is how long a server has to answer.
const answerTimeout = 5 * time.Second

// Choose returns the first of records whose server has the domain's root. The
// kernel would wait three minutes on a silent one, so they are asked here.
func Choose(ctx context.Context, dns *net.Resolver, domain Name, records []Record) (fedfs.Server, error) {
	return stagger.First(ctx, records, func(ctx context.Context, r Record) (fedfs.Server, error) {
		addrs, err := addresses(ctx, dns, r.Server)
		if err == nil {
			_, err = stagger.First(ctx, addrs, func(ctx context.Context, addr netip.AddrPort) (struct{}, error) {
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
	err := withRoot(ctx, addr, domain, nil, func(*nfsclient.Client, *nfsclient.Result) error { return nil })
	if needsCredentials(err) {
		return nil
	}
	return err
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
