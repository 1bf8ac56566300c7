package control

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/tlscert"
)

// connectTimeout is how long a gateway has to finish the TLS handshake.
const connectTimeout = 5 * time.Second

// Gateways says how to reach the API over the network.
type Gateways struct {
	// URLs are tried in turn. The first that answers gets all calls, so none is made twice.
	URLs []string
	// CAFile has the authorities to trust in place of the system's.
	CAFile string
	// Token is a secret. Without one, the user's Kerberos tickets are used.
	Token string
}

type remoteClient struct {
	token  string
	caFile string
	dialer tls.Dialer

	mu sync.Mutex
	// hosts has only one once that has answered, and spare is then the connection that showed it.
	hosts    []string
	answered bool
	spare    net.Conn
}

// NewRemoteClient returns a client. It connects when it is first used.
func NewRemoteClient(g Gateways) (*Client, error) {
	r := &remoteClient{token: strings.TrimSpace(g.Token), caFile: g.CAFile, dialer: tls.Dialer{NetDialer: &net.Dialer{Timeout: connectTimeout}, Config: &tls.Config{}}}
	for _, text := range g.URLs {
		u, err := url.Parse(strings.TrimSpace(text))
		if err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || strings.Trim(u.Path, "/") != "" {
			return nil, errors.New("name each gateway as https://HOST:PORT, with nothing else, or one socket by its absolute path") // unquoted, since it may hold a password
		}
		r.hosts = append(r.hosts, net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "443")))
	}
	if g.CAFile != "" {
		var err error
		if r.dialer.Config.RootCAs, err = tlscert.Authorities(g.CAFile); err != nil {
			return nil, err
		}
	}
	return newClient(&http.Transport{DialTLSContext: r.dial}, r.address), nil
}

// address aims a call at the gateway that answers, and says who calls.
func (r *remoteClient) address(call *http.Request) error {
	host, err := r.choose(call.Context())
	if err != nil {
		return err
	}
	call.URL.Scheme, call.URL.Host, call.Host = "https", host, host
	if r.token != "" {
		call.Header.Set("Authorization", "Bearer "+r.token)
		return nil
	}
	handshake, err := gss.Initiate(call.Context(), gss.Credentials{}, gss.HostService(KerberosService, call.URL.Hostname()))
	if err != nil {
		return failure.Newf(failure.Forbidden, "%v\nto log in without Kerberos, set FEDGATE_TOKEN", err)
	}
	token, err := handshake.Negotiate() // TLS has proved the gateway, so its reply is not needed
	call.Header.Set("Authorization", "Negotiate "+base64.StdEncoding.EncodeToString(token))
	return err
}

func (r *remoteClient) choose(ctx context.Context) (string, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.answered {
		return r.hosts[0], nil
	}
	var errs []error
	for _, host := range r.hosts {
		conn, err := r.dialer.DialContext(ctx, "tcp", host)
		if err == nil {
			r.hosts, r.answered, r.spare = []string{host}, true, conn
			return host, nil
		} else if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok && r.caFile != "" {
			err = fmt.Errorf("%w; its authority is not in %s, so name another file with --gateway-ca", err, r.caFile)
		} else if ok {
			err = fmt.Errorf("%w; name its authority with --gateway-ca", err)
		}
		errs = append(errs, fmt.Errorf("%s: %w", host, err))
	}
	return "", fmt.Errorf("%w:\n%w", failure.ErrUnreachable, errors.Join(errs...))
}

func (r *remoteClient) dial(ctx context.Context, network, host string) (net.Conn, error) {
	r.mu.Lock()
	conn := r.spare
	r.spare = nil
	r.mu.Unlock()
	if conn != nil {
		return conn, nil
	}
	conn, err := r.dialer.DialContext(ctx, network, host)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", failure.ErrUnreachable, err)
	}
	return conn, nil
}
