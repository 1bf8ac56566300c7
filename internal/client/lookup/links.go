package lookup

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
)

// maxLinks is how many links one look-up follows, as in Linux.
const maxLinks = 40

// follow asks about a path, and goes on where its links lead. A loop is Missing.
func (r Request) follow(ctx context.Context, c pathinfo.Caller) (Result, error) {
	var (
		path    = r.Source.Path
		missing = pathinfo.Answer{Kind: pathinfo.Missing}
		renamed bool // the last name was a link
	)
	for range maxLinks + 1 {
		a, err := pathinfo.LookUp(ctx, c, path)
		names := path.Components()
		switch {
		case err != nil:
			return Result{}, err
		case a.Kind == pathinfo.Missing:
			return Result{Answer: missing}, nil
		case a.Kind != pathinfo.Link && path == r.Source.Path:
			return Result{Answer: a}, nil
		case a.Kind != pathinfo.Link && renamed:
			return Result{Answer: a.For(r.Source.At(path).Name()), Real: path}, nil
		case a.Kind != pathinfo.Link:
			return Result{Answer: a, Real: path}, nil
		case a.Depth == 0 || a.Depth > uint32(len(names)):
			return Result{}, fmt.Errorf("its answer is refused: %q has no name number %d", path, a.Depth)
		}
		link, _ := pathname.New(names[:a.Depth]...) // a part of a path is one
		to, badTarget := pathname.Follow(link, a.Target)
		if link == path && !renamed && r.Top != nil {
			if r.worksHere(link, a.Target) {
				return Result{Answer: a}, nil
			} else if link == r.Source.Path {
				missing = a // this machine may have something where the namespace has not
			}
		}
		renamed = renamed || link == path
		path, err = to.Join(names[a.Depth:]...)
		if cmp.Or(badTarget, err) != nil || r.Source.gateways == nil && !path.Within(r.Source.domain.Path()) {
			break
		}
	}
	return Result{Answer: missing}, nil
}

// worksHere reports whether a link can be left to the kernel, which has only Top in its place.
func (r Request) worksHere(link pathname.Path, target string) bool {
	names := strings.Split(target, "/")
	ups := len(names) - len(slices.DeleteFunc(names, func(name string) bool { return name == ".." }))
	return ups == 0 || target[0] == '/' || link == r.Source.Path && ups < link.Len()-r.Top.Len()
}

// Origin returns s without the links that led to the answer.
func (r Result) Origin(s Source) Source {
	if r.Real.IsRoot() {
		return s
	}
	origin := s.At(r.Real)
	if r.Kind == pathinfo.Junction && r.Wildcard { // the answer may have been for another name
		origin.Path, _ = origin.Parent().Path.Join(s.Name())
	}
	return origin
}
