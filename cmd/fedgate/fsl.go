package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
)

func (a *app) fslCommand() *cobra.Command {
	return group("fsl", "Administer the fileset locations in an LDAP NSDB",
		a.fslCreateCommand(), a.fslDeleteCommand(), a.fslSetCommand(), a.fslShowCommand())
}

func (a *app) fslCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create FSN LOCATION",
		Short: "Create an FSL, and print its UUID",
		Long: "Create an FSL, and print its UUID. Fields that are not given get the values of RFC 7532 5.1.3.2:\n" +
			"read-only, split, RDMA, currency unknown, and 0 for the rest.\n" + fsnHelp + "\n" + locationHelp,
		Args: cobra.ExactArgs(2),
	}
	flags, fields := newNSDBFlags(cmd.Flags()), newFSLFlags(cmd.Flags())
	cmd.Flags().String("uuid", "", "the FSL's `UUID` (default: a new one)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		id, badID := parseNewUUID(cmd)
		location, badLocation := fedfs.ParseLocation(args[1])
		edit, err := fields.edit()
		if err = cmp.Or(badID, badLocation, err); err != nil {
			return err
		}
		fsl, err := edit.Apply(fedfs.FSL{UUID: id, Location: location, Info: fedfs.DefaultInfo()})
		if err != nil {
			return err
		}
		return a.withFSN(cmd.Context(), flags, args[0], writeAccess, func(s *nsdbadmin.Session, fsn uuid.UUID) error {
			if err := s.CheckUnlisted(cmd.Context(), fsn, uuid.Nil, location); err != nil {
				return err
			}
			if fsl, err = s.CreateFSL(cmd.Context(), fsn, fsl); err != nil {
				return err
			}
			return show(a, fsl, func(t *table) { t.row(fsl.UUID) })
		})
	}
	return cmd
}

func fslVerb(verb, short string) *cobra.Command {
	return &cobra.Command{
		Use:   verb + " [FSN] FSL",
		Short: short,
		Long: short + ".\nAn FSL is named by its location or its UUID. With a location that only one FSN has, the FSN may be\n" +
			"left out.\n" + fsnHelp,
		Args: cobra.RangeArgs(1, 2),
	}
}

// withFSL is withFSN for the arguments of an fslVerb. An FSL that is named by its UUID
// is not read first, so that a damaged one can be mended or deleted.
func (a *app) withFSL(ctx context.Context, f *nsdbFlags, args []string, access nsdbAccess, use func(s *nsdbadmin.Session, fsn, fsl uuid.UUID) error) error {
	id, location, err := parseUUIDOrLocation(args[len(args)-1])
	if len(args) == 1 && location.Server.IsZero() {
		return usagef("give an FSL's location, or an FSN and then one of its FSLs")
	} else if err != nil {
		return err
	}
	return a.withFSN(ctx, f, args[0], access, func(s *nsdbadmin.Session, fsn uuid.UUID) error {
		if !location.Server.IsZero() {
			if id, err = s.FSLAt(ctx, fsn, location); err != nil {
				return err
			}
		}
		return use(s, fsn, id)
	})
}

func (a *app) fslDeleteCommand() *cobra.Command {
	cmd := fslVerb("delete", "Delete an FSL; nothing is deleted from the file server")
	flags := newNSDBFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.withFSL(cmd.Context(), flags, args, writeAccess, func(s *nsdbadmin.Session, fsn, fsl uuid.UUID) error {
			return s.DeleteFSL(cmd.Context(), fsn, fsl)
		})
	}
	return cmd
}

func (a *app) fslSetCommand() *cobra.Command {
	cmd := fslVerb("set", "Change fields of an FSL")
	flags, fields := newNSDBFlags(cmd.Flags()), newFSLFlags(cmd.Flags())
	moveTo := cmd.Flags().String("location", "", "move the FSL to this `LOCATION`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var location fedfs.Location
		moves := cmd.Flags().Changed("location")
		edit, err := fields.edit()
		if err == nil && moves {
			location, err = fedfs.ParseLocation(*moveTo)
		}
		if err != nil {
			return err
		}
		return a.withFSL(cmd.Context(), flags, args, writeAccess, func(s *nsdbadmin.Session, fsn, id uuid.UUID) error {
			if moves {
				if err := s.CheckUnlisted(cmd.Context(), fsn, id, location); err != nil {
					return err
				}
			}
			return s.EditFSL(cmd.Context(), fsn, id, edit, location)
		})
	}
	return cmd
}

func (a *app) fslShowCommand() *cobra.Command {
	cmd := fslVerb("show", "Show an FSL, as the NSDB has it now")
	flags := newNSDBFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.withFSL(cmd.Context(), flags, args, readAccess, func(s *nsdbadmin.Session, fsn, id uuid.UUID) error {
			record, err := s.FSN(cmd.Context(), fsn)
			if err != nil {
				return err
			}
			i := slices.IndexFunc(record.FSLs, func(fsl fedfs.FSL) bool { return fsl.UUID == id })
			if i < 0 {
				return failure.Newf(failure.NotFound, "FSN %s has no usable FSL %s; `fedgate fsn show` lists what it has, and what was skipped", fsn, id)
			}
			return show(a, record.FSLs[i], func(t *table) { printFSL(t, record.FSLs[i]) })
		})
	}
	return cmd
}
