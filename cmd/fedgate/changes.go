package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// maxRepeats is how often one warning is printed without --verbose.
const maxRepeats = 10

// changeRun is one run of import, apply or undo.
type changeRun struct {
	dryRun, verbose bool
	// listChanges prints the changes also when they are made.
	listChanges bool
	// mayBeCut names a file that is not known to be whole.
	mayBeCut string
	// elsewhere holds the changes that were made in LDAP.
	elsewhere []manifest.Change
	// findings holds what reading the sources found.
	findings []manifest.Finding
	advice   clientAdvice
}

// changeReport is the result of a changeRun.
type changeReport struct {
	DryRun bool `json:"dry_run"`
	// ChangedAnything is what other results call changed.
	ChangedAnything bool `json:"changed_anything"`
	Added           int  `json:"added"`
	Changed         int  `json:"changed"`
	Removed         int  `json:"removed"`
	Unchanged       int  `json:"unchanged"`
	LeftOut         int  `json:"left_out"`
	// Unlisted counts what --prune would remove.
	Unlisted int                `json:"unlisted"`
	Changes  []manifest.Change  `json:"changes"`
	Findings []manifest.Finding `json:"findings"`
	// Number is that of the change in the history, and Undoes the change that it takes back.
	Number uint64           `json:"number,omitempty"`
	Undoes *manage.LogEntry `json:"undoes,omitempty"`
	clientAdvice
	// Error says why the run stopped before its end.
	Error string `json:"error,omitempty"`

	inLDAP int // how many of the changes were made there
}

func (r *changeRun) addFlags(set *pflag.FlagSet) {
	set.BoolVar(&r.dryRun, "dry-run", false, "show the changes, and make none")
	set.BoolVarP(&r.verbose, "verbose", "v", false, "print every change, and every repeat of a warning")
}

func (r *changeRun) call(a *app, cmd *cobra.Command, request manage.ApplyRequest) error {
	return runChanges(a, cmd, r, control.Plan, control.Apply, request)
}

func runChanges[Request any](a *app, cmd *cobra.Command, r *changeRun, plan, route control.Stream[Request, manage.ApplyEvent], request Request) error {
	if r.dryRun {
		route = plan
	}
	report := changeReport{DryRun: r.dryRun, inLDAP: len(r.elsewhere), clientAdvice: r.advice, Changes: []manifest.Change{}, Findings: append([]manifest.Finding{}, r.findings...)}
	progress := a.track(r.dryRun)
	progress.guarded = cmd.Flags().Changed(ifRevisionFlag)
	err := progress.end(cmd.Context(), route.Call(cmd.Context(), a.gateway(), request, func(e manage.ApplyEvent) error {
		if progress.note(e); e.Outline != nil {
			report.addOutline(e.Outline)
			r.printFindings(a, report.Findings)
		}
		report.addChanges(e.Changes)
		return nil
	}))
	if progress.outline.Outline == nil {
		r.printFindings(a, r.findings)
		return err
	} else if progress.overruled && len(r.elsewhere) == 0 || err != nil && progress.outline.Undoes != nil && progress.made == 0 {
		return err
	}
	report.Number, report.Undoes = progress.number, progress.outline.Undoes
	if r.mayBeCut != "" && report.Changed > 0 {
		a.complain("warning", fmt.Sprintf("%s does not end with %s, so it may be cut short, and it changes %d objects that exist; check that none lost a location or a flag",
			r.mayBeCut, manifest.EndMark, report.Changed))
	}
	if report.addChanges(r.elsewhere); err != nil {
		report.Error = err.Error()
	} else if report.LeftOut > 0 {
		err = fmt.Errorf("not everything can be imported: %d left out, for the reasons above", report.LeftOut)
	}
	report.ChangedAnything = !r.dryRun && len(report.Changes) > 0
	return cmp.Or(show(a, report, func(t *table) {
		if report.print(t, r.dryRun || r.verbose || r.listChanges); report.Error == "" {
			r.advice.printAdvice(t, r.verbose, report.LeftOut)
		}
	}), err)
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
		case manifest.Changed, manifest.Moved:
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
	if r.Undoes != nil {
		t.row("taking back " + r.Undoes.String())
	}
	if withChanges || r.Undoes != nil && len(r.Changes) <= maxRepeats {
		printChanges(t, "", r.Changes, 0)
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
	if t.row(summary); !r.DryRun && r.Changed+r.Removed > r.inLDAP {
		printWayBack(t, r.Number, r.Changes)
	}
}
