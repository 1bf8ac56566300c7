package main

import (
	"context"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
	"github.com/fedgate/fedgate/internal/pathname"
)

// locationVerb is one way to change a junction's locations. The gateway makes the
// change in its built-in NSDB. It only reads LDAP, so there the command does.
type locationVerb struct {
	name, short string
	hasFields   bool
	builtin     control.Route[manage.LocationRequest, manage.Result]
	inLDAP      func(*nsdbadmin.Session, context.Context, uuid.UUID, manage.LocationRequest) error
}

func (a *app) locationCommand() *cobra.Command {
	var r manage.LocationRequest
	add := a.locationVerbCommand(&r, locationVerb{"add", "Add a writable location, after the others", true, control.AddLocation, (*nsdbadmin.Session).AddLocation})
	add.Flags().BoolVar(&r.Spread, "spread", false, "share clients with the last location, instead of coming after it")
	set := a.locationVerbCommand(&r, locationVerb{"set", "Change fields of a location", true, control.SetLocation, (*nsdbadmin.Session).SetLocation})
	remove := a.locationVerbCommand(&r, locationVerb{"rm", "Remove a location", false, control.RemoveLocation, (*nsdbadmin.Session).RemoveLocation})
	return group("location", "Change the locations of a junction", add, set, remove, a.locationReplaceCommand())
}

func (a *app) locationVerbCommand(request *manage.LocationRequest, verb locationVerb) *cobra.Command {
	cmd := &cobra.Command{
		Use:   verb.name + " PATH LOCATION",
		Short: verb.short,
		Long:  verb.short + ". " + locationHelp + "\nFor a junction whose FSN is in LDAP, this logs in to the NSDB and makes the change there.",
		Args:  cobra.ExactArgs(2),
	}
	flags := newNSDBFlags(cmd.Flags())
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
		fsn, err := a.junctionFSN(ctx, flags, args[0], writeAccess)
		switch {
		case err != nil:
			return err
		case fsn.NSDB.IsBuiltin():
			return tell(a, cmd, verb.builtin, *request)
		}
		return a.withNSDB(ctx, flags, fsn.NSDB, writeAccess, func(s *nsdbadmin.Session) error {
			return verb.inLDAP(s, ctx, fsn.UUID, *request)
		})
	}
	return cmd
}
