package main

import (
	"context"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// locationVerb is one way to change a junction's locations. The gateway makes the
// change in its built-in NSDB. It only reads LDAP, so there the command does.
type locationVerb struct {
	name, short string
	hasFields   bool
	builtin     control.Route[control.LocationRequest, control.Warnings]
	plan        func(fedfs.LocationEdit, []fedfs.FSL) ([]fedfs.FSL, fedfs.FSL, error)
	write       func(ctx context.Context, s *nsdbSession, fsn uuid.UUID, fsl fedfs.FSL) error
}

func (a *app) locationCommand() *cobra.Command {
	var request control.LocationRequest
	add := a.locationVerbCommand(&request, locationVerb{
		name: "add", short: "Add a writable location, after the others", hasFields: true,
		builtin: control.AddLocation, plan: fedfs.LocationEdit.Add,
		write: func(ctx context.Context, s *nsdbSession, fsn uuid.UUID, fsl fedfs.FSL) error {
			_, err := s.CreateFSL(ctx, fsn, fsl)
			return err
		},
	})
	add.Flags().BoolVar(&request.Spread, "spread", false, "share clients with the last location, instead of coming after it")
	set := a.locationVerbCommand(&request, locationVerb{
		name: "set", short: "Change fields of a location", hasFields: true,
		builtin: control.SetLocation, plan: fedfs.LocationEdit.Set,
		write: func(ctx context.Context, s *nsdbSession, fsn uuid.UUID, fsl fedfs.FSL) error {
			return s.editFSL(ctx, fsn, fsl.UUID, request.Edit, fedfs.Location{})
		},
	})
	remove := a.locationVerbCommand(&request, locationVerb{
		name: "rm", short: "Remove a location",
		builtin: control.RemoveLocation, plan: fedfs.LocationEdit.Remove,
		write: func(ctx context.Context, s *nsdbSession, fsn uuid.UUID, fsl fedfs.FSL) error {
			return s.DeleteFSL(ctx, fsn, fsl.UUID)
		},
	})
	return group("location", "Change the locations of a junction", add, set, remove)
}

func (a *app) locationVerbCommand(request *control.LocationRequest, verb locationVerb) *cobra.Command {
	cmd := &cobra.Command{
		Use:   verb.name + " PATH LOCATION",
		Short: verb.short,
		Long:  verb.short + ". " + locationHelp + "\nFor a junction whose FSN is in LDAP, this logs in to the NSDB and makes the change there.",
		Args:  cobra.ExactArgs(2),
	}
	flags := newLoginFlags(cmd.Flags())
	var fields *fslFlags
	if verb.hasFields {
		fields = newFSLFlags(cmd.Flags())
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		ctx := cmd.Context()
		if request.Path, err = pathname.Parse(args[0]); err != nil {
			return err
		}
		if request.Location, err = fedfs.ParseLocation(args[1]); err != nil {
			return err
		}
		if verb.hasFields {
			if request.Edit, err = fields.edit(); err != nil {
				return err
			}
		}
		fsn, err := a.junctionFSN(ctx, flags, args[0])
		switch {
		case err != nil:
			return err
		case fsn.NSDB.IsBuiltin():
			return a.warn(verb.builtin.Call(ctx, a.gateway(), *request))
		}
		return a.withNSDB(ctx, flags, fsn.NSDB, writeAccess, func(s *nsdbSession) error {
			return a.editInLDAP(ctx, s, fsn, verb, *request)
		})
	}
	return cmd
}

func (a *app) editInLDAP(ctx context.Context, s *nsdbSession, fsn fedfs.FSN, verb locationVerb, r control.LocationRequest) error {
	record, err := s.FSN(ctx, fsn.UUID)
	if err != nil {
		return err
	}
	after, fsl, err := verb.plan(r.LocationEdit, record.FSLs)
	if err != nil {
		return err
	}
	check := control.CheckJunctionRequest{Path: r.Path}
	for _, fsl := range after {
		check.Locations = append(check.Locations, fsl.Location)
	}
	warnings, err := control.CheckJunction.Call(ctx, a.gateway(), check)
	if err == nil {
		err = verb.write(ctx, s, fsn.UUID, fsl)
	}
	if err != nil {
		return err
	}
	a.refresh(ctx, fsn)
	return a.warn(warnings, nil)
}
