package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/nsdbadmin"
	"github.com/fedgate/fedgate/resolver"
)

// The environment variables of fedfs-utils.
const (
	nsdbHostVariable  = "FEDFS_NSDB_HOST"
	nsdbPortVariable  = "FEDFS_NSDB_PORT"
	nsdbAdminVariable = "FEDFS_NSDB_ADMIN"
	nsdbNCEVariable   = "FEDFS_NSDB_NCE"
)

// nsdbAccess is what a command does to an NSDB.
type nsdbAccess int

const (
	readAccess nsdbAccess = iota
	writeAccess
)

// nsdbFlags says how a command reaches an NSDB.
type nsdbFlags struct {
	login                       *pflag.FlagSet // all but --nsdb
	nsdb, nce, ca               string
	bindDN, passwordFile        string
	allowClearText, fromGateway bool // fromGateway: a junction named the NSDB
}

// newLoginFlags is newNSDBFlags without --nsdb.
func newLoginFlags(set *pflag.FlagSet) *nsdbFlags {
	f := &nsdbFlags{login: pflag.NewFlagSet("", pflag.ContinueOnError)}
	f.login.StringVar(&f.nce, "nce", "", "work in the container entry with this `DN` (default: $"+nsdbNCEVariable+", else all that the NSDB has)")
	f.login.StringVar(&f.ca, "ca", "", "require StartTLS, and trust the certificates in this `file` (default: those on the gateway's record)")
	f.login.StringVarP(&f.bindDN, "bind-dn", "D", "", "log in to the NSDB as this `DN` (default: $"+nsdbAdminVariable+")")
	f.login.StringVar(&f.passwordFile, "password-file", "", "read the password from this `file`, or - for standard input (default: ask)")
	f.login.BoolVar(&f.allowClearText, "allow-clear-text", false, "send the password to another machine even without TLS")
	set.AddFlagSet(f.login)
	return f
}

func newNSDBFlags(set *pflag.FlagSet) *nsdbFlags {
	f := newLoginFlags(set)
	set.StringVar(&f.nsdb, "nsdb", "", "the NSDB, as `HOST[:PORT]` (default: $"+nsdbHostVariable+" and $"+nsdbPortVariable+")")
	return f
}

// loginGiven reports whether any flag but --nsdb was given.
func (f *nsdbFlags) loginGiven() (given bool) {
	f.login.VisitAll(func(flag *pflag.Flag) { given = given || flag.Changed })
	return given
}

// name returns the NSDB that the flag or the environment names.
func (f *nsdbFlags) name() (fedfs.NSDBName, error) {
	text := cmp.Or(f.nsdb, os.Getenv(nsdbHostVariable))
	if text == "" {
		return fedfs.NSDBName{}, usagef("name the NSDB with --nsdb or $%s", nsdbHostVariable)
	}
	name, err := fedfs.ParseNSDBName(text)
	if port := os.Getenv(nsdbPortVariable); err == nil && port != "" && !name.IsBuiltin() && !strings.Contains(text, ":") {
		if name, err = fedfs.ParseNSDBName(net.JoinHostPort(text, port)); err != nil {
			err = fmt.Errorf("$%s: %w", nsdbPortVariable, err)
		}
	}
	return name, err
}

// adminConfig gathers what it takes to connect. It asks for the password last, when
// nothing else can fail.
func (a *app) adminConfig(ctx context.Context, f *nsdbFlags, name fedfs.NSDBName, access nsdbAccess) (cfg resolver.AdminConfig, err error) {
	if name.IsBuiltin() {
		return cfg, errors.New("the built-in NSDB is not an LDAP server; use `fedgate junction` and `fedgate location`")
	}
	cfg = resolver.AdminConfig{NSDB: name, NCE: f.nce, AllowClearText: f.allowClearText, Logger: a.warningLog()}
	if !f.fromGateway { // a junction's FSN may be in any NCE
		cfg.NCE = cmp.Or(f.nce, os.Getenv(nsdbNCEVariable))
	}
	params, err := a.nsdbParams(ctx, f, name)
	if err != nil {
		return cfg, err
	}
	cfg.Params = func(name fedfs.NSDBName) (fedfs.NSDBParams, bool) {
		p, ok := params[name]
		return p, ok
	}
	if access == readAccess && f.bindDN == "" && f.passwordFile == "" {
		return cfg, nil
	}
	switch cfg.BindDN = cmp.Or(f.bindDN, os.Getenv(nsdbAdminVariable)); {
	case cfg.BindDN == "":
		err = usagef("say who logs in to the NSDB %s, with --bind-dn or $%s", name, nsdbAdminVariable)
	case f.passwordFile != "":
		cfg.Password, err = readPassword(f.passwordFile)
	default:
		cfg.Password, err = a.askPassword(ctx, cfg.BindDN+" at "+name.String())
	}
	return cfg, err
}

// nsdbParams returns the parameters on the gateway's record, if one is running, and
// in any case some for the named NSDB.
func (a *app) nsdbParams(ctx context.Context, f *nsdbFlags, name fedfs.NSDBName) (map[fedfs.NSDBName]fedfs.NSDBParams, error) {
	hasCA := f.login.Changed("ca")
	list, err := control.ListNSDBs.Call(ctx, a.gateway(), control.None{})
	if err != nil && failure.Of(err).Code == failure.Forbidden { // a delegate may ask about one
		list = []manage.NSDB{{Name: name}}
		list[0].NSDBParams, err = control.NSDBParams.Call(ctx, a.gateway(), manage.NSDBRequest{Name: name})
	}
	if err != nil && !errors.Is(err, failure.ErrNotRunning) && !hasCA {
		return nil, fmt.Errorf("cannot learn whether %s requires TLS: %w; with --ca the gateway is not needed", name, err)
	}
	params := map[fedfs.NSDBName]fedfs.NSDBParams{}
	for _, nsdb := range list {
		params[nsdb.Name] = nsdb.NSDBParams
	}
	own := params[name]
	if hasCA {
		if own.CA, err = nsdbadmin.ReadTrustAnchors(f.ca); err != nil {
			return nil, err
		}
	}
	params[name] = own
	return params, nil
}

// warningLog returns a logger whose entries become the command's warnings.
func (a *app) warningLog() *zap.Logger {
	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "message", ConsoleSeparator: ": "})
	return zap.New(zapcore.NewCore(encoder, zapcore.AddSync(warningWriter{a}), zap.WarnLevel))
}

type warningWriter struct{ *app }

func (w warningWriter) Write(line []byte) (int, error) {
	w.complain("warning", strings.TrimSuffix(string(line), "\n"))
	return len(line), nil
}
