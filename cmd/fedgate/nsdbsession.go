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
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

const fsnHelp = "An FSN is named by the path of a junction to it, by one of its locations, or by its UUID."

// The LDAP result codes that have a remedy (RFC 4511 A.2).
const (
	ldapConfidentialityRequired = 13
	ldapInsufficientAccess      = 50
)

// nsdbSession is a command's connection to an NSDB.
type nsdbSession struct {
	*resolver.Admin
	name fedfs.NSDBName
}

// withNSDB connects, and calls use.
func (a *app) withNSDB(ctx context.Context, f *nsdbFlags, name fedfs.NSDBName, access nsdbAccess, use func(*nsdbSession) error) error {
	cfg, err := a.adminConfig(ctx, f, name, access)
	if err != nil {
		return err
	}
	admin, err := resolver.NewAdmin(ctx, cfg)
	if err == nil {
		defer admin.Close()
		err = use(&nsdbSession{admin, name})
	}
	if remedy := nsdbRemedy(err); remedy != "" {
		return fmt.Errorf("%w; %s", err, remedy)
	}
	return err
}

func nsdbRemedy(err error) string {
	var code uint32
	if e, ok := errors.AsType[*resolver.Error](err); ok {
		code = e.LDAPCode
	}
	switch {
	case errors.Is(err, resolver.ErrClearText):
		return "give --ca to use TLS, or else --allow-clear-text"
	case code == ldapConfidentialityRequired:
		return "give --ca to use TLS"
	case code == ldapInsufficientAccess:
		return "give a --bind-dn that has the right"
	case errors.Is(err, resolver.ErrNoSchema):
		return "load the output of `fedgate nsdb schema` into it"
	case errors.Is(err, resolver.ErrNoNCE):
		return "`fedgate nsdb init` makes one"
	case errors.Is(err, resolver.ErrAmbiguous):
		return "give --nce"
	case errors.Is(err, resolver.ErrHasFSLs):
		return "give --recursive to delete them too"
	case errors.Is(err, resolver.ErrReferralParam):
		return "`fedgate nsdb add` records them"
	case errors.Is(err, fedfs.ErrNoLocation):
		return "`fedgate fsn show` lists its locations"
	}
	return ""
}

// onNSDB completes a command that works on a whole NSDB, which its argument may name.
func (a *app) onNSDB(cmd *cobra.Command, access nsdbAccess, run func(context.Context, *nsdbSession) error) *cobra.Command {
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
		return a.withNSDB(cmd.Context(), flags, name, access, func(s *nsdbSession) error { return run(cmd.Context(), s) })
	}
	return cmd
}

// withFSN finds the FSN that an argument names, connects to its NSDB, and calls use.
func (a *app) withFSN(ctx context.Context, f *nsdbFlags, arg string, access nsdbAccess, use func(*nsdbSession, uuid.UUID) error) (err error) {
	var (
		fsn      fedfs.FSN
		location fedfs.Location
	)
	if strings.HasPrefix(arg, "/") {
		fsn, err = a.junctionFSN(ctx, f, arg)
	} else if fsn.UUID, location, err = parseUUIDOrLocation(arg); err == nil {
		fsn.NSDB, err = f.name()
	}
	if err != nil {
		return err
	}
	return a.withNSDB(ctx, f, fsn.NSDB, access, func(s *nsdbSession) (err error) {
		if !location.Server.IsZero() {
			if fsn.UUID, err = s.fsnAt(ctx, location); err != nil {
				return err
			}
		}
		if err = use(s, fsn.UUID); err == nil && access == writeAccess {
			a.refresh(ctx, fsn)
		}
		return err
	})
}

// junctionFSN asks the gateway for the FSN of a junction.
func (a *app) junctionFSN(ctx context.Context, f *nsdbFlags, arg string) (fsn fedfs.FSN, err error) {
	path, err := pathname.Parse(arg)
	if err == nil {
		fsn, err = control.FindJunction.Call(ctx, a.gateway(), control.PathRequest{Path: path})
	}
	if f.fromGateway = true; err != nil || f.nsdb == "" {
		return fsn, err
	}
	named, err := f.name()
	if err == nil && named != fsn.NSDB {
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

func (s *nsdbSession) fsnAt(ctx context.Context, location fedfs.Location) (uuid.UUID, error) {
	ids, err := s.FSNsAt(ctx, location)
	switch {
	case err != nil:
		return uuid.Nil, err
	case len(ids) == 0:
		return uuid.Nil, fmt.Errorf("no FSL in the NSDB %s has the URI %s; name the FSN by a junction's path or by its UUID", s.name, location.URI())
	case len(ids) > 1:
		return uuid.Nil, fmt.Errorf("%q is a location of several FSNs: %.400s; name one by a junction's path or by its UUID", location, joinTexts(ids))
	}
	return ids[0], nil
}

// refresh shows a change in LDAP to the gateway, if one is running. The change stands
// whatever the gateway says, so a failure is only a warning.
func (a *app) refresh(ctx context.Context, fsn fedfs.FSN) {
	err := a.warn(control.RefreshFSN.Call(ctx, a.gateway(), fsn))
	if err != nil && !errors.Is(err, control.ErrNotRunning) {
		a.complain("warning", "the gateway may keep a cached copy until that expires: "+err.Error())
	}
}
