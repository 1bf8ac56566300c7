package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
	"github.com/fedgate/fedgate/internal/pathname"
)

const fsnHelp = "An FSN is named by the path of a junction to it, by one of its locations, or by its UUID."

// withNSDB connects, and calls use.
func (a *app) withNSDB(ctx context.Context, f *nsdbFlags, name fedfs.NSDBName, access nsdbAccess, use func(*nsdbadmin.Session) error) error {
	cfg, err := a.adminConfig(ctx, f, name, access)
	if err != nil {
		return err
	}
	return nsdbadmin.With(ctx, name, cfg, a.nsdbGateway(), func(s *nsdbadmin.Session) error {
		err := use(s)
		if access == writeAccess && (err == nil || s.Changed()) {
			a.changed(s.Changed())
		}
		return err
	})
}

func (a *app) nsdbGateway() nsdbadmin.Gateway {
	c := a.gateway()
	return nsdbadmin.Gateway{
		CheckJunction: control.CheckJunction.On(c), AddJunction: control.AddJunction.On(c), RefreshFSN: control.RefreshFSN.On(c), Warn: a.warn,
	}
}

// onNSDB completes a command that works on a whole NSDB, which its argument may name.
func (a *app) onNSDB(cmd *cobra.Command, access nsdbAccess, run func(context.Context, *nsdbadmin.Session) error) *cobra.Command {
	flags := newNSDBFlags(cmd.Flags())
	cmd.Args = cobra.MaximumNArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			if flags.nsdb != "" {
				return usagef("name the NSDB once: as an argument, or with --nsdb")
			}
			flags.nsdb = args[0]
		}
		name, err := flags.name()
		if err != nil {
			return err
		}
		return a.withNSDB(cmd.Context(), flags, name, access, func(s *nsdbadmin.Session) error { return run(cmd.Context(), s) })
	}
	return cmd
}

// withFSN finds the FSN that an argument names, connects to its NSDB, and calls use.
func (a *app) withFSN(ctx context.Context, f *nsdbFlags, arg string, access nsdbAccess, use func(*nsdbadmin.Session, uuid.UUID) error) (err error) {
	var (
		fsn      fedfs.FSN
		location fedfs.Location
	)
	if strings.HasPrefix(arg, "/") {
		fsn, err = a.junctionFSN(ctx, f, arg, access)
	} else if fsn.UUID, location, err = parseUUIDOrLocation(arg); err == nil {
		fsn.NSDB, err = f.name()
	}
	if err != nil {
		return err
	}
	return a.withNSDB(ctx, f, fsn.NSDB, access, func(s *nsdbadmin.Session) (err error) {
		if !location.Server.IsZero() {
			if fsn.UUID, err = s.FSNAt(ctx, location); err != nil {
				return err
			}
		}
		if err = use(s, fsn.UUID); err == nil && access == writeAccess {
			s.Refresh(ctx, fsn.UUID)
		}
		return err
	})
}

// junctionFSN asks the gateway for the FSN of a junction. A change that names another NSDB means its provider.
func (a *app) junctionFSN(ctx context.Context, f *nsdbFlags, arg string, access nsdbAccess) (fsn fedfs.FSN, err error) {
	path, err := pathname.Parse(arg)
	if err == nil {
		fsn, err = control.FindJunction.Call(ctx, a.gateway(), manage.PathRequest{Path: path})
	}
	if f.fromGateway = true; err != nil || f.nsdb == "" {
		return fsn, err
	}
	named, err := f.name()
	switch {
	case err != nil, named == fsn.NSDB:
	case access == writeAccess && f.provider == "" && !fsn.NSDB.IsBuiltin():
		f.provider = f.nsdb
	default:
		err = fmt.Errorf("the FSN of %q is in the NSDB %s, not in %s", path, fsn.NSDB, named)
	}
	return fsn, err
}

// parseUUIDOrLocation leaves the other one zero.
func parseUUIDOrLocation(text string) (id uuid.UUID, location fedfs.Location, err error) {
	if strings.Contains(text, "/") {
		location, err = fedfs.ParseLocation(text)
	} else if id, err = parseUUID(text); err != nil {
		err = fmt.Errorf("%q is neither a UUID nor a location, such as host:/path", text)
	}
	return id, location, err
}

func parseUUID(text string) (uuid.UUID, error) {
	id, err := uuid.Parse(text)
	if err != nil {
		return id, fmt.Errorf("%q is not a UUID", text)
	}
	return id, nil
}

// parseNewUUID reads --uuid. The result is zero if the flag was not given.
func parseNewUUID(cmd *cobra.Command) (uuid.UUID, error) {
	flag := cmd.Flags().Lookup("uuid")
	if !flag.Changed {
		return uuid.Nil, nil
	}
	id, err := parseUUID(flag.Value.String())
	if err == nil && id == uuid.Nil {
		err = errors.New("the nil UUID names nothing; leave out --uuid to get a new one")
	}
	return id, err
}
