package gateway

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/textfile"
)

const (
	etcdClientPort      = "2379"
	maxGatewayNameBytes = 255
)

// GroupConfig holds the settings for gateways that share a namespace in etcd.
type GroupConfig struct {
	Etcd             []string `toml:"etcd" help:"URL of an etcd member that holds the namespace; name all members; with none, the store is a local file"`
	EtcdCA           string   `toml:"etcd-ca" help:"PEM file of the authorities that etcd's certificates come from; by default, the system's"`
	EtcdCert         string   `toml:"etcd-cert" help:"PEM file of the client certificate to show etcd"`
	EtcdKey          string   `toml:"etcd-key" help:"PEM file of that certificate's private key"`
	EtcdUser         string   `toml:"etcd-user" help:"user to log in to etcd as"`
	EtcdPasswordFile string   `toml:"etcd-password-file" help:"file that holds that user's password"`
	EtcdPrefix       string   `toml:"etcd-prefix" help:"start of the group's keys in etcd"`
	EtcdMustCatchUp  bool     `toml:"etcd-must-catch-up" help:"never start from the local copy when etcd cannot be followed, as RFC 7533 section 5 asks"`
	GatewayName      string   `toml:"gateway-name" help:"this gateway's name in its group and in the history; by default, the host name"`
}

func defaultGroupConfig() GroupConfig { return GroupConfig{EtcdPrefix: "/fedgate/"} }

func (c GroupConfig) check(p *problems) {
	members, secure, err := c.etcdMembers()
	p.unless(err == nil, "etcd", fmt.Sprint(err))
	p.unless(err != nil || secure || c.EtcdCA+c.EtcdCert+c.EtcdKey == "", "etcd", "needs https URLs, since etcd-ca, etcd-cert or etcd-key is set")
	p.unless((c.EtcdCert == "") == (c.EtcdKey == ""), "etcd-cert", "goes together with etcd-key")
	p.unless((c.EtcdUser == "") == (c.EtcdPasswordFile == ""), "etcd-user", "goes together with etcd-password-file")
	p.unless(len(c.Etcd) > 0 || c.EtcdUser == "", "etcd-user", "needs the setting etcd")
	p.unless(c.EtcdUser == "" || secure || !slices.ContainsFunc(members, isRemote), "etcd-user", "needs https URLs, or the password would cross the network in the clear")
	p.unless(len(c.Etcd) > 0 || !c.EtcdMustCatchUp, "etcd-must-catch-up", "needs the setting etcd")
	p.unless(len(c.Etcd) == 0 || c.EtcdPrefix != "" && len(c.EtcdPrefix) <= etcdstore.MaxPrefixBytes,
		"etcd-prefix", fmt.Sprintf("must have 1 to %d bytes", etcdstore.MaxPrefixBytes))
	p.unless(len(c.GatewayName) <= maxGatewayNameBytes, "gateway-name", fmt.Sprintf("must have at most %d bytes", maxGatewayNameBytes))
}

func isRemote(member string) bool {
	host, _, _ := net.SplitHostPort(member)
	return host != "localhost" && !net.ParseIP(host).IsLoopback()
}

// etcdMembers returns the HOST:PORT of each URL, and whether they ask for TLS.
func (c GroupConfig) etcdMembers() (members []string, secure bool, err error) {
	for i, text := range c.Etcd {
		u, err := url.Parse(text)
		if strings.Contains(text, "@") { // also one that does not parse, which the next message would show
			return nil, false, errors.New("a URL cannot hold a user or a password; use etcd-user and etcd-password-file")
		}
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
			strings.TrimPrefix(u.Path, "/")+u.RawQuery+u.Fragment != "" {
			return nil, false, fmt.Errorf("%q is not of the form http://HOST:PORT or https://HOST:PORT", text)
		}
		port := cmp.Or(u.Port(), etcdClientPort)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return nil, false, fmt.Errorf("%q has no port from 1 to 65535", text)
		}
		if i > 0 && secure != (u.Scheme == "https") {
			return nil, false, errors.New("use http for all members, or https for all")
		}
		members, secure = append(members, net.JoinHostPort(u.Hostname(), port)), u.Scheme == "https"
	}
	return members, secure, nil
}

func (c GroupConfig) etcdTLS() (*tls.Config, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.EtcdCA != "" {
		authorities, err := os.ReadFile(c.EtcdCA)
		if err != nil {
			return nil, fmt.Errorf("setting etcd-ca: %w", err)
		}
		if secure.RootCAs = x509.NewCertPool(); !secure.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("setting etcd-ca: %s holds no PEM certificate", c.EtcdCA)
		}
	}
	if c.EtcdCert == "" {
		return secure, nil
	}
	// It is read for each connection, so that a renewal needs no restart.
	secure.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		certificate, err := tls.LoadX509KeyPair(c.EtcdCert, c.EtcdKey)
		if err != nil {
			return nil, fmt.Errorf("settings etcd-cert and etcd-key: %w", err)
		}
		return &certificate, nil
	}
	_, err := secure.GetClientCertificate(nil)
	return secure, err
}

func (c GroupConfig) etcdPassword() (string, error) {
	password, err := textfile.Password(c.EtcdPasswordFile)
	if err != nil {
		return "", fmt.Errorf("setting etcd-password-file: %w", err)
	}
	return password, nil
}

func (g *Gateway) etcdConfig() (etcdstore.Config, error) {
	host, _ := os.Hostname()
	state, _ := filepath.Abs(g.cfg.State)
	name := cmp.Or(g.cfg.GatewayName, host)
	instance := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", name, host, state))
	members, secure, err := g.cfg.etcdMembers()
	cfg := etcdstore.Config{
		Members: members, Prefix: g.cfg.EtcdPrefix, Name: name, Instance: fmt.Sprintf("%x", instance[:8]),
		User: g.cfg.EtcdUser, Password: g.cfg.etcdPassword, MustCatchUp: g.cfg.EtcdMustCatchUp, Logger: g.log.Named("etcd"),
	}
	if secure {
		cfg.TLS, err = g.cfg.etcdTLS()
	}
	if err == nil && cfg.User != "" {
		_, err = cfg.Password()
	}
	return cfg, err
}
