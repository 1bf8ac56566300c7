package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
)

const locationHelp = "A LOCATION is host:/path, [ipv6]:/path or nfs://host[:port]//path."

func (a *app) junctionCommand() *cobra.Command {
	return group("junction", "Add, show and remove junctions",
		a.junctionAddCommand(),
		a.junctionShowCommand(),
		a.pathCommand("rm PATH", "Remove a junction; nothing is deleted from LDAP or from a file server", control.RemoveJunction),
	)
}

func (a *app) junctionAddCommand() *cobra.Command {
	var request manage.AddJunctionRequest
	cmd := &cobra.Command{
		Use:   "add PATH {LOCATION... [--mirror LOCATION]... [--nsdb HOST[:PORT]] | --fsn UUID --nsdb HOST[:PORT]}",
		Short: "Add a junction, and its parent directories",
		Long: "Add a junction, and its parent directories. The locations are writable, and clients try them in the\n" +
			"order given. The gateway keeps them itself, unless --nsdb names an LDAP server to create them in.\n" + locationHelp,
		Args: cobra.MinimumNArgs(1),
	}
	flags := newLoginFlags(cmd.Flags())
	cmd.Flags().StringVar(&flags.nsdb, "nsdb", "", "the fileset's NSDB, as `HOST[:PORT]` or \"builtin\" (default: builtin, or with --fsn $"+nsdbHostVariable+")")
	cmd.Flags().BoolVar(&request.Spread, "spread", false, "share the clients among the locations")
	fsn := cmd.Flags().String("fsn", "", "`UUID` of a fileset that is in the NSDB already")
	ttl := cmd.Flags().Uint32("ttl", fedfs.DefaultTTL, "with --nsdb, "+ttlHelp)
	mirrors := cmd.Flags().StringArray("mirror", nil, "`LOCATION` of a read-only copy, which its server must export ro; may be repeated")
	options := cmd.Flags().StringArray("options", nil, "`LIST` of mount options, with commas; may be repeated")
	cmd.MarkFlagsMutuallyExclusive("fsn", "spread")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if (*fsn == "") == (len(args) == 1 && len(*mirrors) == 0) {
			return usagef("give either locations, or --fsn and --nsdb")
		}
		// The environment alone never moves new locations out of the gateway.
		nsdb := fedfs.Builtin()
		if *fsn != "" || cmd.Flags().Changed("nsdb") {
			if nsdb, err = flags.name(); err != nil {
				return err
			}
		}
		createsInLDAP := *fsn == "" && !nsdb.IsBuiltin()
		if !createsInLDAP && (flags.loginGiven() || cmd.Flags().Changed("ttl")) {
			return usagef("--ttl and the flags for logging in go with locations and the --nsdb of an LDAP server")
		}
		if request.Path, err = pathname.Parse(args[0]); err != nil {
			return err
		}
		if request.Options, err = mountopt.Parse(strings.Join(*options, ",")); err != nil {
			return err
		}
		if request.Mirrors, err = parseEach(*mirrors, fedfs.ParseLocation); err != nil {
			return err
		}
		if *fsn != "" {
			request.FSN, err = parseFSN(*fsn, nsdb.String())
		} else {
			request.Locations, err = parseEach(args[1:], fedfs.ParseLocation)
		}
		switch {
		case err != nil:
			return err
		case createsInLDAP:
			return a.addLDAPJunction(cmd.Context(), flags, nsdb, request, *ttl)
		}
		return tell(a, cmd, control.AddJunction, request)
	}
	return cmd
}

func parseFSN(id, nsdb string) (fsn fedfs.FSN, err error) {
	if fsn.UUID, err = parseUUID(id); err == nil {
		fsn.NSDB, err = fedfs.ParseNSDBName(nsdb)
	}
	return fsn, err
}

// addLDAPJunction creates an FSN with its FSLs, and then a junction to it.
func (a *app) addLDAPJunction(ctx context.Context, flags *nsdbFlags, nsdb fedfs.NSDBName, r manage.AddJunctionRequest, ttl uint32) error {
	fsls, err := r.FSLs()
	if err != nil {
		return err
	}
	// Before the password is asked for. Its warnings come again with the junction.
	_, err = control.CheckJunction.Call(ctx, a.gateway(), manage.CheckJunctionRequest{Path: r.Path, Locations: slices.Concat(r.Locations, r.Mirrors), NewIn: nsdb})
	if err != nil {
		return err
	}
	return a.withNSDB(ctx, flags, nsdb, writeAccess, func(s *nsdbadmin.Session) error {
		result, err := s.AddJunction(ctx, r.Path, fedfs.Fileset{TTL: ttl, FSLs: fsls}, r.Options)
		if err != nil {
			return err
		}
		return show(a, result, func(*table) {})
	})
}

func (a *app) junctionShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show PATH",
		Short: "Show a junction, its locations and what is cached; exit 1 if its referral is empty",
		Args:  cobra.ExactArgs(1),
	}
	refresh := cmd.Flags().Bool("refresh", false, "have the gateway ask the NSDB again first")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path, err := pathname.Parse(args[0])
		if err != nil {
			return err
		}
		if *refresh {
			fsn, err := control.FindJunction.Call(cmd.Context(), a.gateway(), manage.PathRequest{Path: path})
			if err != nil {
				return err
			}
			if err := a.warn(control.RefreshFSN.Call(cmd.Context(), a.gateway(), manage.RefreshRequest{FSN: fsn})); err != nil {
				return err
			}
		}
		j, err := control.ShowJunction.Call(cmd.Context(), a.gateway(), manage.PathRequest{Path: path})
		if err != nil {
			return err
		}
		err = show(a, j, func(t *table) { printJunction(t, j) })
		if err == nil && j.Error != nil {
			err = fmt.Errorf("the junction does not resolve: %w", j.Error)
		} else if err == nil && j.EmptyReferral != "" {
			err = fmt.Errorf("the referral is empty, so clients cannot enter the junction: %s", j.EmptyReferral)
		}
		return err
	}
	return cmd
}

func printJunction(t *table, j manage.Junction) {
	t.row("junction:", j.Path)
	t.row("fsn:", j.FSN.UUID)
	t.row("nsdb:", j.FSN.NSDB)
	if !j.Options.IsZero() {
		t.row("options:", j.Options)
	}
	if j.Options != j.OwnOptions {
		t.row("inherited:", j.Options.Filter(func(option string) bool { return !j.OwnOptions.Has(option) }))
	}
	switch {
	case j.FSN.NSDB.IsBuiltin():
	case j.Cache == nil:
		t.row("cached:", "no")
	default:
		age, left := wholeSeconds(time.Since(j.Cache.Loaded)), time.Until(j.Cache.Expires)
		if left >= 0 {
			t.row("cached:", fmt.Sprintf("read %s ago, valid for another %s", age, wholeSeconds(left)))
		} else {
			t.row("cached:", fmt.Sprintf("read %s ago, expired %s ago", age, wholeSeconds(-left)))
		}
		if j.Cache.RefreshError != "" {
			t.row("refresh failed:", j.Cache.RefreshError)
		}
	}
	if j.Unreachable && j.Error == nil {
		t.row("unreachable:", "every location is down")
	}
	for _, s := range j.Down {
		t.row("down:", fmt.Sprintf("%s: %s", s.Server, whyDown(s)))
	}
	if j.Fileset != nil {
		printFileset(t, j.Fileset)
	}
	printSkipped(t, j.Skipped)
}
