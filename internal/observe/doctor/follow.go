package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	// maxNesting is how many mounts Linux lets one task nest (NFS_MAX_NESTED_REFERRALS).
	// Entering our junction is the first.
	maxNesting = 2
	// maxSteps bounds the referrals followed from one location, side branches included.
	maxSteps = 32
	// standIn is put for a wildcard's name, to see whether any name would loop.
	standIn = "fedgate-doctor"
)

// target is a place that a node sends clients to.
type target struct {
	node     *namespace.Node
	location fedfs.Location
	options  mountopt.List
	// madeUp says that the path holds standIn, so that it need not exist.
	madeUp bool
}

// appendTargets adds what to check for one location. Of a wildcard's path, only
// the directories before the first & must exist.
func appendTargets(targets []target, t target) []target {
	if port := t.options.Port(); port != 0 {
		t.location.Server, _ = fedfs.NewServer(t.location.Server.Host(), port) // the host is good
	}
	l := t.location
	if !t.node.IsWildcard() || !strings.Contains(l.Path.String(), "&") {
		return append(targets, t)
	}
	names := l.Path.Components()
	t.location.Path, _ = pathname.New(names[:slices.IndexFunc(names, func(name string) bool { return strings.Contains(name, "&") })]...)
	targets = append(targets, t)
	if whole, err := pathname.Parse(strings.ReplaceAll(l.Path.String(), "&", standIn)); err == nil {
		t.location.Path, t.madeUp = whole, true
		targets = append(targets, t)
	}
	return targets
}

// checkTargets works in rounds. Each follows the targets as far as the answers so far
// allow, and then asks the questions at which they stopped.
func (r *run) checkTargets(ctx context.Context, targets []target) {
	for stage := AskingTargets; len(targets) > 0 && ctx.Err() == nil; stage = FollowingReferrals {
		targets = slices.DeleteFunc(targets, r.judge)
		r.askServers(ctx, stage)
	}
}

// judge reports what is wrong with a target. It returns false if it needs more answers.
func (r *run) judge(t target) bool {
	w := walk{run: r, options: t.options}
	o := w.mount(t.location, nil)
	if o.waiting {
		return false
	}
	if o.trouble == nil && o.depth > maxNesting {
		o.trouble = &Trouble{Kind: TooDeep, Subject: t.location.Server.String(),
			Problem: "its paths lead through referrals within referrals, and Linux follows only one (ELOOP)",
			Remedy:  "give the junction the location at which the referrals end"}
	}
	if o.trouble != nil && (!t.madeUp || o.trouble.Kind == Loop || o.trouble.Kind == TooDeep) {
		r.add(*o.trouble, t.node, o.describe())
	}
	if !t.madeUp {
		for _, l := range o.route {
			r.judgeServer(t, l)
		}
	}
	return true
}

// judgeServer reports what is wrong with a server on t's route, whatever the path.
func (r *run) judgeServer(t target, l fedfs.Location) {
	n := t.node
	for _, trouble := range r.server(l.Server, t.options).versionTroubles(t.options) {
		r.add(trouble, n, "")
	}
	if t.options.Port() != 0 || t.options.BeforeV4() {
		return // checkOptions has said that this is not for referrals
	}
	// Linux does use the ports of a directory's replicas.
	if port := l.Server.Port(); port != fedfs.NFSPort && n.IsJunction() {
		r.add(Trouble{IgnoredPort, l.Server.String(),
			fmt.Sprintf("Linux clients ignore port %d in a referral, and connect to port %d", port, fedfs.NFSPort),
			"give that server an address of its own, with NFS on port 2049"}, n, "")
	} else if r.NamesOnly && n.IsJunction() && l == t.location && r.server(l.Server, t.options).onlyIPv6 {
		r.add(Trouble{IPv6Only, l.Server.String(), "its name has only an IPv6 address, which Linux does not find for a referral (ENOENT)",
			`set locations-as to "both" on the gateway, or give the location as an address`}, n, "")
	}
}

// walk follows one location as Linux would.
type walk struct {
	*run
	options mountopt.List
	steps   int
}

// outcome is how a mount ends.
type outcome struct {
	waiting bool // for an answer
	trouble *Trouble
	detail  string
	// route holds the locations visited. Without trouble, the last is the directory found.
	route []fedfs.Location
	depth int // of nested mounts
}

func (o outcome) describe() string {
	steps := make([]string, len(o.route))
	for i, l := range o.route {
		steps[i] = l.String()
	}
	if o.detail != "" {
		return strings.Join(steps, " -> ") + " (" + o.detail + ")"
	}
	return strings.Join(steps, " -> ")
}

// mount walks to l. entered holds the junctions whose mounts are waiting for this one.
func (w *walk) mount(l fedfs.Location, entered []fedfs.Location) outcome {
	o := outcome{depth: len(entered) + 1}
	for {
		o.route = append(o.route, l)
		a, known := w.server(l.Server, w.options).answer(l.Path)
		if !known {
			return outcome{waiting: true}
		}
		if a == nil {
			return o
		}
		junction := fedfs.Location{Server: l.Server, Path: a.junction}
		w.steps++
		switch {
		case w.Confined && (a.trouble == nil || a.trouble.Kind == DeadEnd):
			o.trouble = &Trouble{Unchecked, l.Server.String(), "it refers clients onwards, and following that takes the role read on /", "try the junction from a client"}
			return o
		case a.trouble != nil:
			o.trouble, o.detail = a.trouble, a.detail
			return o
		case slices.Contains(entered, junction):
			o.trouble = &Trouble{Loop, l.Server.String(), "its referrals lead back to themselves, so that a client gets ELOOP",
				"point one junction in the loop at a server that holds the data"}
			return o
		case w.steps > maxSteps:
			o.trouble = &Trouble{TooDeep, l.Server.String(), fmt.Sprintf("its referrals had not ended after %d steps", maxSteps),
				"give the junction the location that holds the data"}
			return o
		}
		inner := w.enter(a.locations, append(slices.Clip(entered), junction))
		inner.route, inner.depth = slices.Concat(o.route, inner.route), max(o.depth, inner.depth)
		if o = inner; o.waiting || o.trouble != nil || a.rest.IsRoot() {
			return o
		}
		// That mount is done, so what is left of the path is walked at our own depth.
		l = o.route[len(o.route)-1]
		var err error
		if l.Path, err = l.Path.Join(a.rest.Components()...); err != nil {
			o.trouble = &Trouble{Unchecked, l.Server.String(), "a path on it is too long to ask for", "try the junction from a client"}
			return o
		}
	}
}

// enter tries a referral's locations in order, as Linux does. If none is good, the first
// is the one to tell of.
func (w *walk) enter(locations, entered []fedfs.Location) (first outcome) {
	for i, l := range locations {
		o := w.mount(l, entered)
		if o.waiting || o.trouble == nil && o.depth <= maxNesting {
			return o
		}
		// One that could not be checked may well be the one that works.
		if i == 0 || o.trouble != nil && o.trouble.Kind == Unchecked {
			first = o
		}
	}
	return first
}
