package gateway

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
)

// Config holds a gateway's settings. Start from DefaultConfig.
//
// The tags are the one definition of each setting: its key in the configuration
// file, which is also its flag of `fedgate serve`, its help text, and whether
// Reload applies it.
type Config struct {
	State string `toml:"state" help:"directory for the store and the control socket"`

	Listen          []string       `toml:"listen" help:"address to serve NFS on; may be repeated"`
	Allow           []netip.Prefix `toml:"allow" help:"network that may connect, as a prefix or an address; may be repeated; with none, all may"`
	MaxMinorVersion int            `toml:"max-minor-version" help:"highest NFSv4 minor version offered; clients use the same one with file servers"`
	Lease           Duration       `toml:"lease" help:"how long a silent client's state is kept"`

	MaxConnections           int `toml:"max-connections" help:"most NFS connections; 0 for the default"`
	MaxConnectionsPerAddress int `toml:"max-connections-per-address" help:"most NFS connections from one address; 0 for the default"`
	MaxCallsInFlight         int `toml:"max-calls-in-flight" help:"most NFS calls that wait for an NSDB or DNS; 0 for the default"`
	MaxClients               int `toml:"max-clients" help:"most NFS client IDs; 0 for the default"`
	MaxSessions              int `toml:"max-sessions" help:"most NFSv4.1 sessions; 0 for the default"`
	MaxReplyCacheBytes       int `toml:"max-reply-cache-bytes" help:"most memory for the replies that sessions keep; 0 for the default"`

	ReferralConfig
	NSDBConfig
	KerberosConfig
	AdminConfig
	TLSConfig
	APIConfig
	HTTPConfig
	GroupConfig
	StoreConfig

	NSDBLogins []NSDBLogin `toml:"nsdb-login" help:"how the gateway logs in to an NSDB, as one table [[nsdb-login]] for each, at the end of the file: nsdb, and either bind-dn and password-file, or sasl = \"gssapi\", or sasl = \"external\" with cert and key" reload:"yes" flag:"no"`

	LogLevel  string `toml:"log-level" help:"least severe messages to log: debug, info, warn or error" reload:"yes"`
	LogFormat string `toml:"log-format" help:"\"text\" or \"json\""`
	// Logger takes the place of the log on standard error, and of the two settings above.
	Logger *zap.Logger `toml:"-"`

	// unitless holds the durations that the file gave as bare numbers, by key.
	unitless map[string]Duration
}

// DefaultConfig returns the settings of a gateway that was given none.
func DefaultConfig() Config {
	return Config{
		State:           defaultStateDir(),
		Listen:          []string{":2049"},
		MaxMinorVersion: 2,
		Lease:           Duration(90 * time.Second),
		ReferralConfig:  defaultReferralConfig(),
		NSDBConfig:      defaultNSDBConfig(),
		AdminConfig:     defaultAdminConfig(),
		APIConfig:       APIConfig{UserSocket: autoSocket},
		GroupConfig:     defaultGroupConfig(),
		StoreConfig:     defaultStoreConfig(),
		LogLevel:        "info",
		LogFormat:       "text",
	}
}

func defaultStateDir() string {
	if os.Geteuid() == 0 {
		return control.SystemState
	}
	if base := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(base) {
		return filepath.Join(base, "fedgate")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "fedgate")
	}
	return ""
}

// Check returns an error that names each setting with a value that cannot be used.
func (c Config) Check() error {
	var p problems
	p.unless(c.State != "", "state", "name a directory")
	p.unless(!hasTilde(c.State) || statedir.HasStore(c.State), "state", "only a shell expands ~; write the whole path")
	p.unless(len(c.Listen) > 0, "listen", "name at least one address")
	for _, address := range c.Listen {
		p.address("listen", address)
	}
	for _, prefix := range c.Allow {
		p.unless(prefix.IsValid(), "allow", "a prefix is empty")
	}
	p.unless(c.MaxMinorVersion >= 0 && c.MaxMinorVersion <= 2, "max-minor-version", "must be 0, 1 or 2")
	p.unless(c.Lease >= Duration(time.Second) && c.Lease <= Duration(time.Hour), "lease", "must be from 1s to 1h")
	p.count("max-connections", c.MaxConnections)
	p.count("max-connections-per-address", c.MaxConnectionsPerAddress)
	p.count("max-calls-in-flight", c.MaxCallsInFlight)
	p.count("max-clients", c.MaxClients)
	p.count("max-sessions", c.MaxSessions)
	p.count("max-reply-cache-bytes", c.MaxReplyCacheBytes)
	c.ReferralConfig.check(&p)
	c.NSDBConfig.check(&p)
	c.checkNSDBLogins(&p)
	c.KerberosConfig.check(&p)
	c.AdminConfig.check(&p, c)
	c.TLSConfig.check(&p)
	c.APIConfig.check(&p, c.TLSCert != "")
	c.HTTPConfig.check(&p)
	c.GroupConfig.check(&p)
	c.StoreConfig.check(&p)
	_, err := parseLogLevel(c.LogLevel)
	p.unless(err == nil, "log-level", "must be debug, info, warn or error")
	p.unless(c.LogFormat == "text" || c.LogFormat == "json", "log-format", `must be "text" or "json"`)
	return errors.Join(p...)
}

// problems collects what is wrong with a Config.
type problems []error

func (p *problems) unless(ok bool, key, remedy string) {
	if !ok {
		*p = append(*p, fmt.Errorf("setting %s: %s", key, remedy))
	}
}

func (p *problems) count(key string, n int) { p.unless(n >= 0, key, "cannot be negative") }

func (p *problems) address(key, address string) {
	_, _, err := net.SplitHostPort(address)
	p.unless(err == nil, key, fmt.Sprintf("%q is not of the form HOST:PORT, [IPV6]:PORT or :PORT", address))
}

// Duration is a time.Duration that is written as text, such as "90s".
type Duration time.Duration

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(time.Duration(d).String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	if err != nil {
		return fmt.Errorf(`%q is not a duration such as "90s" or "5m"`, text)
	}
	*d = Duration(parsed)
	return nil
}
