package lookup

import (
	"context"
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

// negotiate calls use with one flavour after another, for as long as nfs-sec refuses them.
func (p peer) negotiate(ctx context.Context, own mountopt.List, use func(pathinfo.Caller) error) error {
	for _, flavor := range flavors(own) {
		if err := p.with(ctx, flavor, use); !errors.Is(err, oncrpc.AuthTooWeak) {
			return err
		}
	}
	return fmt.Errorf("its setting nfs-sec has none of %s", strings.Join(flavors(own), ", "))
}

func (p peer) with(ctx context.Context, flavor string, use func(pathinfo.Caller) error) error {
	cfg := oncrpc.ClientConfig{Program: pathinfo.Program, Version: pathinfo.Version}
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
