package main

import (
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (a *app) locationCommand() *cobra.Command {
	var request control.LocationRequest
	add := a.locationVerb("add", "Add a writable location, after the others", control.AddLocation, &request, true)
	add.Flags().BoolVar(&request.Spread, "spread", false, "share clients with the last location, instead of coming after it")
	return group("location", "Change the locations of a junction",
		add,
		a.locationVerb("set", "Change fields of a location", control.SetLocation, &request, true),
		a.locationVerb("rm", "Remove a location", control.RemoveLocation, &request, false),
	)
}

func (a *app) locationVerb(verb, short string, route control.Route[control.LocationRequest, control.Warnings], request *control.LocationRequest, hasFields bool) *cobra.Command {
	cmd := &cobra.Command{Use: verb + " PATH LOCATION", Short: short, Long: short + ". " + locationHelp, Args: cobra.ExactArgs(2)}
	var fields *fslFlags
	if hasFields {
		fields = newFSLFlags(cmd.Flags())
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if request.Path, err = pathname.Parse(args[0]); err != nil {
			return err
		}
		if request.Location, err = fedfs.ParseLocation(args[1]); err != nil {
			return err
		}
		if hasFields {
			if request.Edit, err = fields.edit(); err != nil {
				return err
			}
		}
		return a.warn(route.Call(cmd.Context(), a.gateway(), *request))
	}
	return cmd
}
