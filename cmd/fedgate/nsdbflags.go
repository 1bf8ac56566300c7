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

// nsdbTLSFlags says how the connection to an NSDB is protected.
type nsdbTLSFlags struct {
	ca              *pflag.Flag
	systemCA, ldaps bool
}

func (f *nsdbTLSFlags) add(set *pflag.FlagSet) {
	set.String("ca", "", "require TLS, and trust the certificates in this `file` (PEM or DER)")
	f.ca = set.Lookup("ca")
	set.BoolVar(&f.systemCA, "system-ca", false, "require TLS, and trust the system's certificates")
	set.BoolVar(&f.ldaps, "ldaps", false, "start TLS at once, by default on port 636, in place of StartTLS; without --ca, trust the system's certificates")
}

// over returns p with what the flags say in place of its own.
func (f *nsdbTLSFlags) over(p fedfs.NSDBParams) (_ fedfs.NSDBParams, err error) {
	switch p.LDAPS = p.LDAPS || f.ldaps; {
	case f.ca.Changed && f.systemCA:
		err = usagef("give --ca or --system-ca, and not both")
	case f.ca.Changed:
		p.SystemCA = false
		p.CA, err = nsdbadmin.ReadTrustAnchors(f.ca.Value.String())
	case f.systemCA:
		p.CA, p.SystemCA = nil, true
	}
	return p, err
}

// nsdbFlags says how a command reaches an NSDB.
type nsdbFlags struct {
	login                       *pflag.FlagSet // all but --nsdb
	nsdb, provider, nce         string
	tls                         nsdbTLSFlags
	bindDN, passwordFile        string
	sasl                        resolver.Login
	byLDAPS                     bool // the NSDB was named by an ldaps URL
	allowClearText, fromGateway bool // fromGateway: a junction named the NSDB
}

// newLoginFlags is newNSDBFlags without --nsdb.
func newLoginFlags(set *pflag.FlagSet) *nsdbFlags {
	f := &nsdbFlags{login: pflag.NewFlagSet("", pflag.ContinueOnError)}
	f.login.StringVar(&f.nce, "nce", "", "work in the container entry with this `DN` (default: $"+nsdbNCEVariable+", else all that the NSDB has)")
	f.login.StringVar(&f.provider, "provider", "", "if the NSDB is a read-only consumer, make the change at this `HOST[:PORT]`")
	f.tls.add(f.login)
	f.login.StringVarP(&f.bindDN, "bind-dn", "D", "", "log in to the NSDB as this `DN` (default: $"+nsdbAdminVariable+")")
	f.login.StringVar(&f.passwordFile, "password-file", "", "read the password from this `file`, or - for standard input (default: ask)")
	f.login.StringVarP((*string)(&f.sasl.SASL), "sasl", "Y", "", "log in to the NSDB by this `mechanism`: gssapi with your Kerberos tickets, or external with --cert and --key")
	f.login.StringVar(&f.sasl.CertFile, "cert", "", "PEM `file` with the client certificate for --sasl external")
	f.login.StringVar(&f.sasl.KeyFile, "key", "", "PEM `file` with its key")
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
	url, err := parseNSDB(text)
	f.byLDAPS = url.LDAPS
	return url.NSDBName, err
}

// parseNSDB takes a missing port from the environment.
func parseNSDB(text string) (fedfs.NSDBURL, error) {
	url, err := fedfs.ParseNSDBURL(text)
	if port := os.Getenv(nsdbPortVariable); err == nil && port != "" && !url.IsBuiltin() && !strings.Contains(text, ":") {
		if url, err = fedfs.ParseNSDBURL(net.JoinHostPort(text, port)); err != nil {
			err = fmt.Errorf("$%s: %w", nsdbPortVariable, err)
		}
	}
	return url, err
}

// adminConfig gathers what it takes to connect. It asks for the password last, when
// nothing else can fail.
func (a *app) adminConfig(ctx context.Context, f *nsdbFlags, name fedfs.NSDBName, access nsdbAccess) (cfg resolver.AdminConfig, err error) {
	if name.IsBuiltin() {
		return cfg, errors.New("the built-in NSDB is not an LDAP server; use `fedgate junction` and `fedgate location`")
	}
	server := fedfs.NSDBURL{NSDBName: name, LDAPS: f.byLDAPS}
	if f.provider != "" {
		if server, err = parseNSDB(f.provider); err != nil {
			return cfg, err
		}
	}
	cfg = resolver.AdminConfig{NSDB: server.NSDBName, Login: f.sasl, NCE: f.nce, AllowClearText: f.allowClearText, Logger: a.warningLog()}
	if !f.fromGateway { // a junction's FSN may be in any NCE
		cfg.NCE = cmp.Or(f.nce, os.Getenv(nsdbNCEVariable))
	}
	params, err := a.nsdbParams(ctx, f, name, server)
	if err != nil {
		return cfg, err
	}
	cfg.Params = func(name fedfs.NSDBName) (fedfs.NSDBParams, bool) {
		p, ok := params[name]
		return p, ok
	}
	if f.sasl != (resolver.Login{}) {
		cfg.Login.SASL = resolver.Mechanism(strings.ToLower(string(f.sasl.SASL))) // ldapsearch has it in capitals
		cfg.Login.BindDN, cfg.Login.PasswordFile = f.bindDN, f.passwordFile
		if cfg.Login.SASL == "" {
			return cfg, usagef("--cert and --key go with --sasl external")
		} else if err := cfg.Login.Check(); err != nil {
			return cfg, usagef("--sasl: %w", err)
		}
		return cfg, nil
	}
	if access == readAccess && f.bindDN == "" && f.passwordFile == "" {
		return cfg, nil
	}
	switch cfg.BindDN = cmp.Or(f.bindDN, os.Getenv(nsdbAdminVariable)); {
	case cfg.BindDN == "":
		err = usagef("say who logs in to the NSDB %s, with --bind-dn or $%s, or with --sasl gssapi", server, nsdbAdminVariable)
	case f.passwordFile != "":
		cfg.Password, err = readPassword(f.passwordFile)
	default:
		cfg.Password, err = a.askPassword(ctx, cfg.BindDN+" at "+server.String())
	}
	return cfg, err
}

// nsdbParams returns the parameters on the gateway's record, if one is running, and
// in any case some for the server to ask: the named NSDB, or its provider.
func (a *app) nsdbParams(ctx context.Context, f *nsdbFlags, name fedfs.NSDBName, server fedfs.NSDBURL) (map[fedfs.NSDBName]fedfs.NSDBParams, error) {
	hasCA := f.tls.ca.Changed || f.tls.systemCA
	list, err := control.ListNSDBs.Call(ctx, a.gateway(), control.None{})
	if err != nil && failure.Of(err).Code == failure.Forbidden { // a delegate may ask about one
		for _, wanted := range []fedfs.NSDBName{name, server.NSDBName} {
			var p fedfs.NSDBParams
			if p, err = control.NSDBParams.Call(ctx, a.gateway(), manage.NSDBRequest{Name: wanted}); err != nil {
				break
			} else if wanted == name || p.TLS() {
				list = append(list, manage.NSDB{Name: wanted, NSDBParams: p})
			}
		}
	}
	if err != nil && !errors.Is(err, failure.ErrNotRunning) && !hasCA {
		return nil, fmt.Errorf("cannot learn whether %s requires TLS: %w; with --ca the gateway is not needed", name, err)
	}
	params := map[fedfs.NSDBName]fedfs.NSDBParams{}
	for _, nsdb := range list {
		params[nsdb.Name] = nsdb.NSDBParams
	}
	own, recorded := params[server.NSDBName]
	if consumer := params[name]; !recorded { // a provider is not asked with less care
		own = fedfs.NSDBParams{CA: consumer.CA, SystemCA: consumer.TLS() && len(consumer.CA) == 0}
	}
	own.LDAPS = own.LDAPS || server.LDAPS
	params[server.NSDBName], err = f.tls.over(own)
	return params, err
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
