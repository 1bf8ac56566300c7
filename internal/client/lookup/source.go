// Package lookup asks gateways what lies at a path, and remembers their answers for the
// time when none can be asked.
package lookup

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// maxGateways bounds the wait when all are silent.
const maxGateways = 8

// Source is a path in a namespace, and the way to that namespace's gateways.
type Source struct {
	gateways []fedfs.Server // or else DNS names those of
	domain   domainroot.Name
	// Path is the one on the gateway, also for a domain.
	Path pathname.Path
}

// ParseSource reads GATEWAY[,GATEWAY...]:/PATH, or DOMAIN[/PATH].
func ParseSource(text string) (Source, error) {
	s, err := parseSource(text)
	if err != nil {
		return Source{}, fmt.Errorf("%q is neither GATEWAY[,GATEWAY...]:/PATH nor DOMAIN[/PATH]: %w", text, err)
	}
	return s, nil
}

func parseSource(text string) (s Source, err error) {
	first, rest, _ := strings.Cut(text, "/")
	if s.Path, err = pathname.Parse("/" + rest); err != nil {
		return s, err
	}
	list, named := strings.CutSuffix(first, ":")
	if !named {
		if s.domain, err = domainroot.ParseName(first); err == nil {
			s.Path, err = s.domain.Path().Join(s.Path.Components()...)
		}
		return s, err
	}
	for name := range strings.SplitSeq(list, ",") {
		if name == "GATEWAY" { // as the importer prints it
			return s, errors.New("write your gateways' names in place of the word GATEWAY")
		}
		server, err := fedfs.ParseServer(name)
		if err != nil {
			return s, err
		}
		s.gateways = append(s.gateways, server)
	}
	if len(s.gateways) > maxGateways {
		return s, fmt.Errorf("the limit is %d gateways", maxGateways)
	}
	return s, nil
}

// At returns another path of the same namespace.
func (s Source) At(path pathname.Path) Source {
	s.Path = path
	return s
}

// Top returns the top of s's namespace, or of its domain.
func (s Source) Top() Source {
	if s.gateways == nil {
		return s.At(s.domain.Path())
	}
	return s.At(pathname.Path{})
}

// Parent returns the directory that holds s.
func (s Source) Parent() Source {
	parent, _ := s.Path.Split()
	return s.At(parent)
}

// Name returns the name of s in its directory.
func (s Source) Name() string {
	_, name := s.Path.Split()
	return name
}

func (s Source) names() (names []string) {
	for _, server := range s.gateways {
		names = append(names, server.String())
	}
	return names
}

// namespace is the same for the same gateways in any order.
func (s Source) namespace() string {
	return strings.Join(slices.Sorted(slices.Values(s.names())), ",") + ":" + s.domain.String()
}

func (s Source) String() string {
	if s.gateways == nil {
		return strings.TrimPrefix(s.Path.String(), "/"+pathname.DomainRoots+"/")
	}
	return strings.Join(s.names(), ",") + ":" + s.Path.String()
}

// MarshalText implements encoding.TextMarshaler.
func (s Source) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Source) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSource(string(text))
	return err
}
