package main

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/api/control"
)

const (
	gatewayVariable   = "FEDGATE_GATEWAY"
	gatewayCAVariable = "FEDGATE_GATEWAY_CA"
	// tokenVariable has no flag, which every user could read in the list of processes.
	tokenVariable = "FEDGATE_TOKEN"
)

// connection is how the commands reach a gateway.
type connection struct {
	urls   []string // --gateway
	caFile string   // --gateway-ca
	client *control.Client
}

func (c *connection) addFlags(set *pflag.FlagSet) {
	set.StringSliceVar(&c.urls, "gateway", nil,
		"call the gateway at this https `URL`, or the first of several that answers, with $"+tokenVariable+" or Kerberos; or at a socket's path (default: $"+gatewayVariable+")")
	set.StringVar(&c.caFile, "gateway-ca", "", "PEM `file` with the authority of the gateway's certificate (default: $"+gatewayCAVariable+", else the system's)")
}

// gatewayURLs returns the gateways that were named. A flag overrides the environment.
func (a *app) gatewayURLs() []string {
	if len(a.urls) > 0 || a.state != "" {
		return a.urls
	}
	return strings.Fields(strings.ReplaceAll(os.Getenv(gatewayVariable), ",", " "))
}

// gateway returns the one client of this command, so that all its calls go to the same gateway.
func (a *app) gateway() *control.Client {
	if a.client == nil {
		var err error
		if a.client, err = a.connect(); err != nil {
			a.client = control.BrokenClient(usageError{err})
		}
	}
	return a.client
}

func (a *app) connect() (*control.Client, error) {
	urls := a.gatewayURLs()
	socket := len(urls) == 1 && filepath.IsAbs(urls[0])
	// Either way the command runs under another name than was meant, which may have more rights.
	if token, set := os.LookupEnv(tokenVariable); token != "" && (socket || len(urls) == 0) {
		a.complain("warning", tokenVariable+" counts only with an https URL in --gateway or "+gatewayVariable+", so this runs with your own rights")
	} else if set && strings.TrimSpace(token) == "" && !socket && len(urls) > 0 {
		a.complain("warning", tokenVariable+" is empty, so your Kerberos tickets are used")
	}
	switch {
	case len(urls) > 0 && a.state != "":
		return nil, errors.New("give either --gateway or --state")
	case socket:
		return control.NewSocketClient(urls[0]), nil
	case len(urls) > 0:
		return control.NewRemoteClient(control.Gateways{URLs: urls, CAFile: cmp.Or(a.caFile, os.Getenv(gatewayCAVariable)), Token: os.Getenv(tokenVariable)})
	case a.meansSystemGateway():
		return control.NewSocketClient(control.SystemSocket), nil
	}
	return control.NewClient(a.statePath()), nil
}

// meansSystemGateway reports whether the user is shut out of the machine's state directory and names it, or
// names none and has no gateway of their own.
func (a *app) meansSystemGateway() bool {
	if _, err := os.Stat(control.SystemSocket); err != nil || os.Geteuid() == 0 {
		return false
	} else if named := a.stateDir(""); named != "" {
		err := unix.Access(filepath.Join(named, control.SocketName), unix.W_OK)
		return filepath.Clean(named) == control.SystemState && errors.Is(err, os.ErrPermission)
	}
	_, err := os.Stat(a.statePath())
	return err != nil
}
