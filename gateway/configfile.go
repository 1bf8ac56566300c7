package gateway

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"time"

	"github.com/pelletier/go-toml/v2"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/textfile"
)

// LoadConfig returns DefaultConfig with the settings of a TOML file applied. A key
// that it does not know is an error. The file may be in UTF-8 or UTF-16.
func LoadConfig(path string) (Config, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return Config{}, fmt.Errorf("reading the configuration: %w", err)
	}
	written := struct {
		Config
		Allow []network `toml:"allow"`
	}{Config: DefaultConfig()}
	file := textfile.TOML{Name: path, Text: text, KeysHint: "the keys are the flags of `fedgate serve --help`",
		TableHint: "an [[nsdb-login]] has nsdb, bind-dn, password-file, sasl, keytab, principal, cert and key; other settings go above the first such table"}
	if err := textfile.DecodeTOML(file, &written); err != nil {
		return Config{}, err
	}
	cfg := written.Config
	for _, n := range written.Allow {
		cfg.Allow = append(cfg.Allow, n.prefix)
	}
	var values map[string]any
	_ = toml.Unmarshal([]byte(text), &values) // it has just been decoded
	for key := range cfg.durations {
		if n, ok := values[key].(int64); ok && n != 0 {
			if cfg.unitless == nil {
				cfg.unitless = map[string]Duration{}
			}
			cfg.unitless[key] = Duration(n)
		}
	}
	return cfg, nil
}

// network is a prefix that may be written as a bare address.
type network struct{ prefix netip.Prefix }

func (n *network) UnmarshalText(text []byte) (err error) {
	n.prefix, err = fedfs.ParseNetwork(string(text))
	return err
}

// durations yields the settings that are durations, by key.
func (c Config) durations(yield func(string, Duration) bool) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Config]()) {
		if field.Type == reflect.TypeFor[Duration]() && !yield(field.Tag.Get("toml"), Duration(reflect.ValueOf(c).FieldByIndex(field.Index).Int())) {
			return
		}
	}
}

func hasTilde(path string) bool { return strings.HasPrefix(path, "~") }

// Warnings returns an error for each setting that can be used, but hardly means what
// its author meant. Start and Reload log them, and go on.
func (c Config) Warnings() []error {
	var p problems
	if hasTilde(c.State) && c.Check() == nil {
		whole, _ := filepath.Abs(c.State)
		p.unless(false, "state", fmt.Sprintf("only a shell expands ~, so the store is in %q; write that path, or stop the gateway and move the directory", whole))
	}
	for _, prefix := range c.Allow {
		_, err := edit.CanonicalPrefixes([]netip.Prefix{prefix})
		p.unless(err == nil || !prefix.IsValid(), "allow", fmt.Sprint(err))
	}
	for key, d := range c.durations {
		meant := time.Duration(d).String()
		if d < Duration(time.Second) {
			meant = fmt.Sprintf("%ds", d)
		}
		p.unless(d == 0 || c.unitless[key] != d, key, fmt.Sprintf("%d has no unit, and so means %s; did you mean %q?", d, time.Duration(d), meant))
	}
	return p
}

// CheckFiles reads the files that the settings name. One for TLS that would stop the start is the error. Any other
// that cannot be opened is only a warning, since keys and passwords may be put in place after the configuration.
func (c Config) CheckFiles() (warnings []error, err error) {
	var p problems
	open := func(key, name string) {
		if name == "" {
			return
		}
		// The name is not told, since it may be the password itself.
		file, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
		if p.unless(err == nil, key, fmt.Sprint("its file cannot be opened: ", errors.Unwrap(err))); err == nil {
			_ = file.Close()
		}
	}
	open("keytab", c.Keytab)
	open("etcd-ca", c.EtcdCA)
	open("etcd-cert", c.EtcdCert)
	open("etcd-key", c.EtcdKey)
	open("etcd-password-file", c.EtcdPasswordFile)
	for _, l := range c.NSDBLogins {
		of := " of the nsdb-login for " + l.NSDB.String()
		open("password-file"+of, l.PasswordFile)
		open("keytab"+of, l.Keytab)
		open("cert"+of, l.Cert)
		open("key"+of, l.Key)
	}
	_, err = c.load(zap.NewNop())
	return p, err
}

func (g *Gateway) logWarnings(c Config) {
	for _, warning := range c.Warnings() {
		g.log.Warn(warning.Error())
	}
}
