package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (a *app) locationReplaceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replace OLD[:/PREFIX] NEW[:/PREFIX]",
		Short: "Move every location on a server, or below a path there, to another",
		Long: "Move every location on a server, or below a path there, to another. Each keeps its place in the order, and its\n" +
			"flags. The new paths are checked first. What the gateway stores is one change, which `fedgate undo` takes back;\n" +
			"for filesets in LDAP, this logs in to the NSDB and makes the change there. No data is copied.",
		Args: cobra.ExactArgs(2),
	}
	run, login := changeRun{}, newLoginFlags(cmd.Flags())
	run.addFlags(cmd.Flags())
	under := cmd.Flags().String("under", "/", "only in the junctions at or below this `PATH`")
	noCheck := cmd.Flags().Bool("no-check", false, "do not ask the new server whether it has the paths")
	skipLDAP := cmd.Flags().Bool("skip-ldap", false, "leave the filesets in LDAP alone")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var request manage.MoveRequest
		if request.Move, err = fedfs.ParseMove(args[0], args[1]); err != nil {
			return err
		}
		if request.Under, err = pathname.Parse(*under); err != nil {
			return usagef("--under: %w", err)
		}
		checked := a.meanwhile("checking the move")
		inLDAP, err := a.findToMove(cmd, request, *skipLDAP)
		// The plan's faults come before anything changes in LDAP.
		err = cmp.Or(err, control.PlanMove.Call(cmd.Context(), a.gateway(), request, func(manage.ApplyEvent) error { return nil }))
		if err == nil && !*noCheck {
			err = a.checkMove(cmd, request)
		}
		checked()
		login.fromGateway = true
		for nsdb, junctions := range inLDAP {
			access := map[bool]nsdbAccess{false: writeAccess, true: readAccess}[run.dryRun]
			if err == nil {
				err = a.withNSDB(cmd.Context(), login, nsdb, access, func(s *nsdbadmin.Session) error {
					changes, err := s.Move(cmd.Context(), request.Move, junctions, run.dryRun)
					run.elsewhere = append(run.elsewhere, changes...)
					return err
				})
			}
		}
		if len(run.elsewhere) > 0 && !run.dryRun {
			a.complain("warning", fmt.Sprintf("%d locations were changed in LDAP, which `fedgate undo` does not take back", len(run.elsewhere)))
		}
		if err != nil {
			return err
		}
		return runChanges(a, cmd, &run, control.PlanMove, control.Move, request)
	}
	return cmd
}

// findToMove returns the junctions in LDAP that a move covers, and warns of what it leaves on the old server.
func (a *app) findToMove(cmd *cobra.Command, r manage.MoveRequest, skipLDAP bool) (map[fedfs.NSDBName][]manage.Found, error) {
	inLDAP, aliases, covered := map[fedfs.NSDBName][]manage.Found{}, map[string]bool{}, false
	err := a.find(cmd, manage.FindRequest{Path: r.Under, Host: r.From.Server.String()}, func(f manage.Found) error {
		if slices.ContainsFunc(f.Locations, r.Covers) {
			if covered = true; !f.FSN.NSDB.IsBuiltin() && !skipLDAP {
				inLDAP[f.FSN.NSDB] = append(inLDAP[f.FSN.NSDB], f)
			}
		}
		for _, l := range f.Locations {
			if l.Server != r.From.Server && l.Server != r.To.Server {
				aliases[l.Server.String()] = true
			}
		}
		return nil
	})
	if len(aliases) > 0 {
		a.complain("warning", fmt.Sprintf("other locations name that host as %s; they stay until you replace that too", words(slices.Sorted(maps.Keys(aliases)))))
	}
	switch lost, ok := errors.AsType[*failure.Error](err); {
	case ok && lost.Code == failure.Unavailable && skipLDAP:
	case ok && lost.Code == failure.Unavailable:
		return nil, fmt.Errorf("%w\nnothing was changed; --skip-ldap moves the others", err)
	case err != nil:
		return nil, err
	case !covered:
		a.complain("warning", fmt.Sprintf("no junction under %q has a location in %s", r.Under, r.From))
	}
	return inLDAP, nil
}

// checkMove has the doctor look at the locations as they would be.
func (a *app) checkMove(cmd *cobra.Command, r manage.MoveRequest) error {
	var faults []string
	opts := doctor.Options{Path: r.Under, Move: &r.Move, Examples: 3}
	err := control.Doctor.Call(cmd.Context(), a.gateway(), opts, func(e observe.DoctorEvent) error {
		for _, f := range cmp.Or(e.Report, &doctor.Report{}).Findings {
			text := fmt.Sprintf("%s: %s", f.Subject, f.Problem)
			for _, example := range f.Examples {
				text += fmt.Sprintf("\n  %s  %s", example.Path, example.Detail)
			}
			switch f.Kind {
			case doctor.TargetDown, doctor.MissingPath, doctor.DeadEnd, doctor.Loop, doctor.MinorVersion:
				faults = append(faults, text)
			case doctor.Unchecked, doctor.IgnoredPort, doctor.IPv6Only, doctor.OlderMinorVersion, doctor.TooDeep:
				a.complain("warning", text)
			}
		}
		return nil
	})
	if err == nil && len(faults) > 0 {
		err = fmt.Errorf("%s\nnothing was changed; copy and export the data first, or give --no-check", strings.Join(faults, "\n"))
	}
	return err
}
