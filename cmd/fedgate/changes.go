package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
)

const (
	// maxRepeats is how often one warning is printed without --verbose.
	maxRepeats    = 10
	progressEvery = time.Second
)

// changeRun is one run of import or apply.
type changeRun struct {
	dryRun, verbose bool
	// listChanges prints the changes also when they are made.
	listChanges bool
	// findings holds what reading the sources found.
	findings []manifest.Finding
}

// changeReport is the result of a changeRun.
type changeReport struct {
	DryRun    bool `json:"dry_run"`
	Added     int  `json:"added"`
	Changed   int  `json:"changed"`
	Removed   int  `json:"removed"`
	Unchanged int  `json:"unchanged"`
	LeftOut   int  `json:"left_out"`
	// Unlisted counts what --prune would remove.
	Unlisted int                `json:"unlisted"`
	Changes  []manifest.Change  `json:"changes"`
	Findings []manifest.Finding `json:"findings"`
	// Error says why the run stopped before its end.
	Error string `json:"error,omitempty"`
}

func (r *changeRun) addFlags(set *pflag.FlagSet) {
	set.BoolVar(&r.dryRun, "dry-run", false, "show the changes, and make none")
	set.BoolVarP(&r.verbose, "verbose", "v", false, "print every change, and every repeat of a warning")
}

func (r *changeRun) call(ctx context.Context, a *app, request manage.ApplyRequest) error {
	route := control.Apply
	if r.dryRun {
		route = control.Plan
	}
	var (
		report   = changeReport{DryRun: r.dryRun, Changes: []manifest.Change{}, Findings: append([]manifest.Finding{}, r.findings...)}
		outline  *manifest.Outline
		reported time.Time
	)
	err := route.Call(ctx, a.gateway(), request, func(e manage.ApplyEvent) error {
		if e.Outline != nil {
			outline = e.Outline
			report.addOutline(outline)
			r.printFindings(a, report.Findings)
			return nil
		}
		report.addChanges(e.Changes)
		if done := len(report.Changes); !r.dryRun && outline != nil && done < outline.Changes && time.Since(reported) >= progressEvery {
			a.complain("progress", fmt.Sprintf("%d of %d changes made", done, outline.Changes))
			reported = time.Now()
		}
		return nil
	})
	if outline == nil {
		r.printFindings(a, r.findings)
		return err
	}
	if err != nil && !r.dryRun {
		err = fmt.Errorf("%w\nstopped after at least %d of %d changes; run the command again to finish", err, len(report.Changes), outline.Changes)
	}
	if err != nil {
		report.Error = err.Error()
	} else if report.LeftOut > 0 {
		err = fmt.Errorf("not everything can be imported: %d left out, for the reasons above", report.LeftOut)
	}
	return cmp.Or(show(a, report, func(t *table) { report.print(t, r.dryRun || r.verbose || r.listChanges) }), err)
}

func (r *changeReport) addOutline(o *manifest.Outline) {
	r.Unchanged, r.Unlisted = o.Unchanged, o.Unlisted
	r.Findings = append(r.Findings, o.Findings...)
	slices.SortStableFunc(r.Findings, func(a, b manifest.Finding) int { return a.Compare(b.Source) })
	for _, f := range r.Findings {
		if f.LeftOut {
			r.LeftOut++
		}
	}
}

func (r *changeReport) addChanges(changes []manifest.Change) {
	r.Changes = append(r.Changes, changes...)
	for _, c := range changes {
		switch c.Action {
		case manifest.Added:
			r.Added++
		case manifest.Changed:
			r.Changed++
		case manifest.Removed:
			r.Removed++
		}
	}
}

// printFindings prints all that was left out. A warning that a whole map shares
// would bury those, so it is cut short.
func (r *changeRun) printFindings(a *app, findings []manifest.Finding) {
	var (
		repeats = map[string]int{}
		cut     []string
	)
	for _, f := range findings {
		prefix, text := "left out", f.Reason
		if f.File != "" {
			text = printable(f.String()) + ": " + text
		}
		if !f.LeftOut {
			prefix = "warning"
			if repeats[f.Reason]++; !r.verbose && repeats[f.Reason] > maxRepeats {
				if repeats[f.Reason] == maxRepeats+1 {
					cut = append(cut, f.Reason)
				}
				continue
			}
		}
		a.complain(prefix, text)
	}
	for _, reason := range cut {
		a.complain("warning", fmt.Sprintf("%d more places, which --verbose lists: %s", repeats[reason]-maxRepeats, reason))
	}
}

func (r *changeReport) print(t *table, withChanges bool) {
	if withChanges {
		for _, c := range r.Changes {
			if c.Action == manifest.Changed {
				t.row(c.Action, c.Kind, c.Name, "was "+c.Old)
				t.row("", "", "", "now "+c.New)
			} else {
				t.row(c.Action, c.Kind, c.Name, c.Old+c.New)
			}
		}
	}
	summary := fmt.Sprintf("%d added, %d changed, %d removed, %d unchanged", r.Added, r.Changed, r.Removed, r.Unchanged)
	if r.DryRun {
		summary = fmt.Sprintf("dry run: %d to add, %d to change, %d to remove, %d unchanged", r.Added, r.Changed, r.Removed, r.Unchanged)
	}
	if r.LeftOut > 0 {
		summary += fmt.Sprintf(", %d left out", r.LeftOut)
	}
	if r.Unlisted > 0 {
		summary += fmt.Sprintf("; --prune would remove %d that the file does not list", r.Unlisted)
	}
	t.row(summary)
}
