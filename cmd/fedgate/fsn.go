package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
	"github.com/fedgate/fedgate/resolver"
)

const ttlHelp = "`seconds` for which gateways may cache the locations; 0 for not at all"

func (a *app) filesetCommands() []*cobra.Command {
	return []*cobra.Command{
		group("fsn", "Administer the fileset names in an LDAP NSDB",
			a.fsnCreateCommand(), a.fsnDeleteCommand(), a.fsnSetCommand(), a.fsnShowCommand(), a.fsnListCommand()),
		a.fslCommand(),
	}
}

func (a *app) fsnCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create [LOCATION...]",
		Short: "Create an FSN, and print its UUID",
		Long:  "Create an FSN, and print its UUID. Any locations become writable FSLs, in the order given.\n" + locationHelp,
	}
	flags, notes := newNSDBFlags(cmd.Flags()), newNotesFlags(cmd.Flags())
	ttl := cmd.Flags().Uint32("ttl", fedfs.DefaultTTL, ttlHelp)
	spread := cmd.Flags().Bool("spread", false, "share the clients among the locations")
	cmd.Flags().String("uuid", "", "the FSN's `UUID` (default: a new one)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, fileset := cmd.Context(), fedfs.Fileset{TTL: *ttl}
		name, badName := flags.name()
		id, badID := parseNewUUID(cmd)
		edit, badNotes := notes.edit()
		locations, err := parseEach(args, fedfs.ParseLocation)
		if err = cmp.Or(badName, badID, badNotes, err); err != nil {
			return err
		}
		if fileset.Notes, err = edit.Apply(nil); err != nil {
			return err
		}
		if fileset.FSLs, err = fedfs.AppendWritable(nil, locations, *spread); err != nil {
			return err
		}
		return a.withNSDB(ctx, flags, name, writeAccess, func(s *nsdbadmin.Session) error {
			record, err := s.CreateFSN(ctx, id, fileset)
			if err != nil {
				return err
			}
			s.Refresh(ctx, record.FSN.UUID) // a junction may have been waiting for it
			return show(a, record, func(t *table) { t.row(record.FSN.UUID) })
		})
	}
	return cmd
}

func fsnVerb(verb, short string) *cobra.Command {
	return &cobra.Command{Use: verb + " FSN", Short: short, Long: short + ".\n" + fsnHelp, Args: cobra.ExactArgs(1)}
}

func (a *app) fsnDeleteCommand() *cobra.Command {
	cmd := fsnVerb("delete", "Delete an FSN; its junctions stay, and no longer resolve")
	flags := newNSDBFlags(cmd.Flags())
	recursive := cmd.Flags().BoolP("recursive", "r", false, "delete its FSLs too")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := a.withFSN(cmd.Context(), flags, args[0], writeAccess, func(s *nsdbadmin.Session, id uuid.UUID) error {
			if *recursive {
				return s.DeleteFileset(cmd.Context(), id)
			}
			return s.DeleteFSN(cmd.Context(), id)
		})
		if err == nil && flags.fromGateway {
			a.complain("warning", fmt.Sprintf("the junction %q now leads nowhere; `fedgate junction rm` removes it", args[0]))
		}
		return err
	}
	return cmd
}

func (a *app) fsnSetCommand() *cobra.Command {
	cmd := fsnVerb("set", "Change the TTL, annotations or descriptions of an FSN")
	flags, notes := newNSDBFlags(cmd.Flags()), newNotesFlags(cmd.Flags())
	ttl := cmd.Flags().Uint32("ttl", 0, ttlHelp)
	cmd.MarkFlagsOneRequired("ttl", "annotation", "remove-annotation", "description")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		edit, err := notes.edit()
		if err != nil {
			return err
		}
		return a.withFSN(cmd.Context(), flags, args[0], writeAccess, func(s *nsdbadmin.Session, id uuid.UUID) error {
			return s.UpdateFSN(cmd.Context(), id, func(f *fedfs.Fileset) (err error) {
				if cmd.Flags().Changed("ttl") {
					f.TTL = *ttl
				}
				f.Notes, err = edit.Apply(f.Notes)
				return err
			})
		})
	}
	return cmd
}

func (a *app) fsnShowCommand() *cobra.Command {
	cmd := fsnVerb("show", "Show an FSN and its FSLs, as the NSDB has them now")
	flags := newNSDBFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.withFSN(cmd.Context(), flags, args[0], readAccess, func(s *nsdbadmin.Session, id uuid.UUID) error {
			record, err := s.FSN(cmd.Context(), id)
			if err != nil {
				return err
			}
			return show(a, record, func(t *table) {
				t.row("fsn:", record.FSN.UUID)
				t.row("nsdb:", record.FSN.NSDB)
				t.row("nce:", record.NCE)
				printFileset(t, &record.Fileset)
				printSkipped(t, record.Skipped)
			})
		})
	}
	return cmd
}

// listedFSN is an FSN without its FSLs, which a listing does not read.
type listedFSN struct {
	FSN     fedfs.FSN       `json:"fsn"`
	NCE     string          `json:"nce"`
	TTL     uint32          `json:"ttl"`
	Notes   *fedfs.Notes    `json:"notes,omitempty"`
	Skipped []resolver.Skip `json:"skipped,omitempty"`
}

func (a *app) fsnListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "ls [HOST[:PORT]]", Short: "List the FSNs of an NSDB: UUID, TTL, container entry and descriptions"}
	return a.onNSDB(cmd, readAccess, func(ctx context.Context, s *nsdbadmin.Session) error {
		return showEach(a, func(receive func(listedFSN) error) error {
			for r, err := range s.FSNs(ctx) {
				if err != nil {
					return err
				}
				for _, skip := range r.Skipped {
					a.complain("warning", skip.DN+": "+skip.Cause)
				}
				if err := receive(listedFSN{r.FSN, r.NCE, r.TTL, r.Notes, r.Skipped}); err != nil {
					return err
				}
			}
			return nil
		}, func(t *table, f listedFSN) {
			t.row(f.FSN.UUID, f.TTL, f.NCE, strings.Join(cmp.Or(f.Notes, &fedfs.Notes{}).Descriptions, "; "))
		})
	})
}
