package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Kind is a kind of finding.
type Kind string

// The kinds of finding. All but NeedsClient and Unchecked are faults.
const (
	StoreUnfit        Kind = "store"
	GroupBehind       Kind = "group"
	Keytab            Kind = "keytab"
	NSDBUnreachable   Kind = "nsdb-unreachable"
	NSDBUnusable      Kind = "nsdb-unusable"
	NSDBCertificate   Kind = "nsdb-certificate"
	DanglingFSN       Kind = "dangling-fsn"
	UnreadableEntry   Kind = "unreadable-entry"
	TargetDown        Kind = "target-down"
	NoTLS             Kind = "tls"
	MissingPath       Kind = "missing-path"
	MinorVersion      Kind = "minor-version"
	OlderMinorVersion Kind = "older-minor-version"
	IgnoredPort       Kind = "port"
	IPv6Only          Kind = "ipv6-only"
	CutLocations      Kind = "cut"
	DeadEnd           Kind = "dead-end"
	Loop              Kind = "loop"
	TooDeep           Kind = "nesting"
	NeedsClient       Kind = "options"
	Unchecked         Kind = "unchecked"
)

// Kinds returns every kind, in the order of a report.
func Kinds() []Kind {
	return []Kind{
		StoreUnfit, GroupBehind, Keytab, NSDBUnreachable, NSDBUnusable, NSDBCertificate, DanglingFSN, UnreadableEntry, TargetDown, NoTLS, MissingPath,
		DeadEnd, Loop, TooDeep, MinorVersion, OlderMinorVersion, IgnoredPort, IPv6Only, CutLocations, NeedsClient, Unchecked,
	}
}

// ParseKind reads the name of a kind.
func ParseKind(text string) (Kind, error) {
	if !slices.Contains(Kinds(), Kind(text)) {
		return "", fmt.Errorf("%q is not a kind of finding; there are %v", text, Kinds())
	}
	return Kind(text), nil
}

// Severity says whether a finding is known to be wrong.
type Severity string

// The severities.
const (
	Fault   Severity = "fault"
	Warning Severity = "warning" // it could not be checked, or is wrong only for some ways to mount
)

// Trouble is one thing that is wrong, however many junctions it affects.
type Trouble struct {
	Kind Kind `json:"kind"`
	// Subject is the NSDB or the file server concerned, if there is one.
	Subject string `json:"subject,omitempty"`
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}

// Finding is a trouble with the junctions that it affects.
type Finding struct {
	Severity Severity `json:"severity"`
	Trouble
	Junctions int `json:"junctions"`
	// Examples holds the first of those junctions, by path.
	Examples []Example `json:"examples"`
}

// Example is one junction of a finding.
type Example struct {
	Path   pathname.Path `json:"path"`
	Detail string        `json:"detail,omitempty"`
}

// Report is the result of a run.
type Report struct {
	// What was looked at. Here and in a Finding, a replicated directory counts as a junction.
	Junctions int `json:"junctions"`
	NSDBs     int `json:"nsdbs"`
	Servers   int `json:"servers"`

	Faults   int `json:"faults"`
	Warnings int `json:"warnings"`
	// Ignored counts the findings that Options.Ignore left out.
	Ignored  int       `json:"ignored"`
	Findings []Finding `json:"findings"`
}

// findings gathers troubles from many goroutines.
type findings struct {
	examples int // how many to keep of each; 0 for all

	mu        sync.Mutex
	byTrouble map[Trouble]*affected
}

type affected struct {
	nodes    map[*namespace.Node]struct{}
	examples []Example
}

// add records that t affects n, which is nil if t stands by itself.
func (f *findings) add(t Trouble, n *namespace.Node, detail string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	a := f.byTrouble[t]
	if a == nil {
		a = &affected{nodes: map[*namespace.Node]struct{}{}, examples: []Example{}}
		f.byTrouble[t] = a
	}
	if _, seen := a.nodes[n]; seen || n == nil {
		return
	}
	a.nodes[n] = struct{}{}
	if a.examples = append(a.examples, Example{n.Path(), detail}); f.examples > 0 && len(a.examples)/2 > f.examples {
		f.trim(a)
	}
}

func (f *findings) trim(a *affected) {
	slices.SortFunc(a.examples, func(x, y Example) int { return strings.Compare(x.Path.String(), y.Path.String()) })
	if f.examples > 0 {
		a.examples = a.examples[:min(len(a.examples), f.examples)]
	}
}

func (f *findings) report(ignore []Kind) Report {
	r := Report{Findings: []Finding{}}
	for t, a := range f.byTrouble {
		severity := Fault
		switch {
		case slices.Contains(ignore, t.Kind):
			r.Ignored++
			continue
		case t.Kind == Unchecked, t.Kind == NeedsClient:
			severity = Warning
			r.Warnings++
		default:
			r.Faults++
		}
		f.trim(a)
		r.Findings = append(r.Findings, Finding{severity, t, len(a.nodes), a.examples})
	}
	kinds := Kinds()
	slices.SortFunc(r.Findings, func(a, b Finding) int {
		return cmp.Or(slices.Index(kinds, a.Kind)-slices.Index(kinds, b.Kind), strings.Compare(a.Subject, b.Subject), strings.Compare(a.Problem, b.Problem))
	})
	return r
}
