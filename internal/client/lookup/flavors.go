package lookup

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"

	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
	"github.com/fedgate/fedgate/internal/rpc/tlscert"
)

// peer is one address of a gateway.
type peer struct {
	host string
	addr netip.AddrPort
}

// flavors returns those to try. A client that insists on Kerberos for its files takes
// no unproven word on where they are.
func flavors(own mountopt.List) []string {
	floor := oncrpc.Privacy
	for name := range strings.SplitSeq(own.Value("sec"), ":") {
		protection, kerberos := rpcsecgss.ParseFlavor(name)
		if !kerberos {
			return []string{"sys", "none", "krb5i", "krb5p", "krb5"}
		}
		floor = min(floor, protection)
	}
	switch floor {
	case oncrpc.Privacy:
		return []string{"krb5p"}
	case oncrpc.Integrity:
		return []string{"krb5i", "krb5p"}
	}
	return []string{"krb5i", "krb5p", "krb5"} // the last does not protect the answer
}

// transports returns those to try, in the same way: the client's own, and then the stronger ones.
func transports(own mountopt.List, machine tlscert.Files) []oncrpc.Transport {
	least := own.Transport()
	if machine.Cert == "" && least < oncrpc.MutualTLS {
		return []oncrpc.Transport{oncrpc.Clear, oncrpc.TLS}[least:]
	}
	return []oncrpc.Transport{oncrpc.Clear, oncrpc.TLS, oncrpc.MutualTLS}[least:]
}

// negotiate calls use with one flavour and transport after another, for as long as nfs-sec or
// nfs-xprtsec refuses them.
func (p peer) negotiate(ctx context.Context, own mountopt.List, use func(pathinfo.Caller) error) error {
	machine := tlscert.Machine()
	var noTLS error // with a transport that the client does not insist on, so another flavour may do
	for _, flavor := range flavors(own) {
		for i, transport := range transports(own, machine) {
			secure, err := machine.Client(transport)
			unusable := err != nil
			if !unusable {
				err = p.with(ctx, flavor, secure, use)
			}
			switch {
			case err == nil:
				return nil
			case errors.Is(err, oncrpc.AuthTooWeak), i > 0 && errors.Is(err, oncrpc.ErrNoTLS):
			case unusable, errors.Is(err, oncrpc.ErrHandshake):
				if noTLS = fmt.Errorf("with xprtsec=%v and the files that tlshd.conf names: %w", transport, err); i == 0 {
					return noTLS
				}
			default:
				return errors.Join(err, noTLS)
			}
		}
	}
	return errors.Join(fmt.Errorf("its setting nfs-sec has none of %s, or its nfs-xprtsec asks for more", strings.Join(flavors(own), ", ")), noTLS)
}

func (p peer) with(ctx context.Context, flavor string, transport *tls.Config, use func(pathinfo.Caller) error) error {
	cfg := oncrpc.ClientConfig{Program: pathinfo.Program, Version: pathinfo.Version, TLS: transport}
	if transport != nil {
		transport.ServerName = p.host
	}
	if flavor == "sys" {
		cfg.Auth = oncrpc.AuthSys{Machine: "fedgate", UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
	}
	rpc, err := oncrpc.Dial(ctx, p.addr.String(), cfg)
	if err != nil {
		return err
	}
	defer rpc.Close()
	protection, kerberos := rpcsecgss.ParseFlavor(flavor)
	if !kerberos {
		return use(rpc)
	}
	secure, err := rpcsecgss.NewClient(ctx, rpc, rpcsecgss.ClientConfig{
		Credentials: gss.MachineCredentials(), Service: gss.HostService("nfs", p.host), Protection: protection,
	})
	if err != nil {
		return fmt.Errorf("with sec=%s: %w", flavor, err)
	}
	defer secure.Close()
	return use(secure)
}
