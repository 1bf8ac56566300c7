package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

const (
	// maxServersAtOnce times maxConnections stays below the number of reserved ports.
	maxServersAtOnce = 64
	maxConnections   = 4 // to one server
	// pathsPerConnection is how many paths make another connection worth its while.
	pathsPerConnection = 256
	// maxRedials is how often a connection is made again after it broke.
	maxRedials = 2
)

// service is a file server with the protocol in which it is asked.
type service struct {
	name fedfs.Server
	v3   bool
	// The ports of NFSv3. For 0, rpcbind is asked.
	nfsPort, mountPort uint16
	transport          oncrpc.Transport
}

// server is what is known of a file server. While a round asks it, it belongs to one goroutine.
type server struct {
	service
	// answers has a nil for each path that is a directory there.
	answers map[pathname.Path]*answer
	wanted  map[pathname.Path]struct{}

	// address and minor are those that worked. address is not valid until the server is greeted.
	address netip.AddrPort
	minor   uint32
	tls     *tls.Config // nil for clear text
	// onlyIPv6 says that it is named by a name that has no IPv4 address.
	onlyIPv6 bool
	// lacks has the minor versions that it refused, newest first.
	lacks []uint32
	// lost stands for every answer that is still to come, once it is set.
	lost *answer
}

func (r *run) server(name fedfs.Server, options mountopt.List) *server {
	key := service{name: name, transport: max(options.Transport(), *cmp.Or(r.XprtSec, &r.Transport))}
	if options.BeforeV4() {
		key = service{name: name, v3: true, nfsPort: options.Port(), mountPort: options.MountPort()}
		if name.Port() != fedfs.NFSPort {
			key.nfsPort = name.Port()
		}
	}
	s := r.servers[key]
	if s == nil {
		s = &server{service: key, answers: map[pathname.Path]*answer{}, wanted: map[pathname.Path]struct{}{}}
		r.servers[key] = s
	}
	return s
}

// answer returns what the server said of path, or has the next round ask.
func (s *server) answer(path pathname.Path) (_ *answer, known bool) {
	if a, ok := s.answers[path]; ok {
		return a, true
	}
	if s.lost == nil {
		s.wanted[path] = struct{}{}
	}
	return s.lost, s.lost != nil
}

func (r *run) askServers(ctx context.Context, stage Stage) {
	var servers []*server
	total := 0
	for _, s := range r.servers {
		if len(s.wanted) > 0 {
			servers, total = append(servers, s), total+len(s.wanted)
		}
	}
	r.stage(stage, total, func() {
		each(ctx, len(servers), maxServersAtOnce, func(i int) { r.askServer(ctx, servers[i]) })
	})
}

func (r *run) askServer(ctx context.Context, s *server) {
	paths := make([]pathname.Path, 0, len(s.wanted))
	for path := range s.wanted {
		paths = append(paths, path)
	}
	s.wanted = map[pathname.Path]struct{}{}
	slices.SortFunc(paths, func(a, b pathname.Path) int { return strings.Compare(a.String(), b.String()) })
	if !s.address.IsValid() {
		s.lost = r.greet(ctx, s)
	}
	if s.lost != nil {
		r.done.Add(int64(len(paths)))
		return
	}
	shares := slices.Collect(slices.Chunk(paths, max(pathsPerConnection, len(paths)/maxConnections+1)))
	answers, failures := make([][]*answer, len(shares)), make([]error, len(shares))
	each(ctx, len(shares), maxConnections, func(i int) {
		answers[i], failures[i] = r.askPaths(ctx, s, shares[i])
		r.done.Add(int64(len(shares[i]) - len(answers[i])))
	})
	for i, share := range shares {
		for j, a := range answers[i] {
			s.answers[share[j]] = a
		}
		if failures[i] != nil && s.lost == nil {
			s.lost = s.failure(fmt.Errorf("when asked for %q: %w", share[len(answers[i])], failures[i]))
		}
	}
}

// askPaths asks over one connection. It stops at a failure that is not about one path.
func (r *run) askPaths(ctx context.Context, s *server, paths []pathname.Path) (answers []*answer, err error) {
	if s.v3 {
		return r.askPathsV3(ctx, s, paths)
	}
	opts := nfsclient.Options{Minor: s.minor, TLS: s.tls, ReservedPort: true, Fallback: rpcsecgss.ForNFS(r.Login, s.name.Host())}
	for range 1 + maxRedials {
		err = connected(ctx, s.address, opts, r.Timeout(), func(c *nfsclient.Client) error {
			for _, path := range paths[len(answers):] {
				result, err := resolveWithin(ctx, c, path, r.Timeout())
				if err != nil && !isAboutPath(err) {
					return err
				}
				answers = append(answers, s.understand(result, err))
				r.done.Add(1)
			}
			return nil
		})
		if !isBroken(err) {
			break
		}
	}
	return answers, err
}

func connected(ctx context.Context, address netip.AddrPort, opts nfsclient.Options, limit time.Duration, use func(*nfsclient.Client) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	c, err := nfsclient.Dial(ctx, address.String(), opts)
	if err != nil {
		return err
	}
	defer func() { _ = c.Close() }() // the server forgets us when our lease ends
	return use(c)
}

func resolveWithin(ctx context.Context, c *nfsclient.Client, path pathname.Path, limit time.Duration) (*nfsclient.Result, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return c.Resolve(ctx, path)
}

// greet finds the server's address and minor versions. It returns why there is no use in
// asking it for paths, or nil.
func (r *run) greet(ctx context.Context, s *server) *answer {
	addrs, err := r.addresses(ctx, s.name)
	if dns, ok := errors.AsType[*net.DNSError](err); err != nil && (!ok || !dns.IsNotFound) {
		return s.lose(Unchecked, fmt.Sprintf("its name could not be looked up: %v", err), "mend this gateway's DNS, and run the check again")
	} else if len(addrs) == 0 {
		return s.lose(TargetDown, "its name has no address", "add the name to DNS, or correct the location")
	}
	_, literal := s.name.Addr()
	s.onlyIPv6 = !literal && addrs[0].Is6()
	if s.tls, err = r.TLS.Client(s.transport); err != nil {
		return s.lose(Unchecked, fmt.Sprintf("could not check with xprtsec=%v: %v", s.transport, err), "mend the settings tls-server-ca, tls-cert and tls-key")
	} else if s.tls != nil && !r.AddressesOnly {
		s.tls.ServerName = s.name.Host() // a client checks the certificate for what it was sent
	}
	greetAt := r.greetAt
	if s.v3 {
		greetAt = greetV3
	}
	var first error
	for _, addr := range addrs {
		err := greetAt(ctx, s, addr, r.Timeout()/time.Duration(len(addrs)))
		switch {
		case errors.Is(err, nfsproto.ErrMinorVersMismatch):
			return s.lose(MinorVersion, fmt.Sprintf("it has none of the minor versions that the gateway offers, which end at 4.%d", r.MaxMinor),
				"turn one of them on there, or raise the setting max-minor-version")
		case err == nil:
			return nil
		case first == nil || s.address.IsValid():
			first = err
		}
		if s.address.IsValid() {
			break
		}
	}
	return s.failure(first)
}

// greetAt asks for the root with each minor version that the gateway offers. It spares
// the reserved ports, which are few and stay taken for a minute after use.
func (r *run) greetAt(ctx context.Context, s *server, addr netip.Addr, limit time.Duration) (result error) {
	address := netip.AddrPortFrom(addr, s.name.Port())
	var lacks []uint32
	for older := range r.MaxMinor + 1 {
		minor := r.MaxMinor - older
		err := connected(ctx, address, nfsclient.Options{Minor: minor, TLS: s.tls}, limit, func(c *nfsclient.Client) error {
			_, err := resolveWithin(ctx, c, pathname.Path{}, limit)
			return err
		})
		switch {
		case errors.Is(err, nfsproto.ErrMinorVersMismatch):
			lacks = append(lacks, minor)
		case err != nil && !isRefusal(err):
			return err
		case !s.address.IsValid():
			s.address, s.minor, result = address, minor, err
		}
	}
	if !s.address.IsValid() {
		return nfsproto.ErrMinorVersMismatch
	}
	s.lacks = lacks
	if errors.Is(result, nfsproto.ErrPerm) || r.Login != nil && nfsclient.WantsOtherFlavor(result) {
		return nil // the paths are asked for from a reserved port, and with Kerberos
	}
	return result
}

// versionTroubles is about the minor versions that the server lacks. Unless the options
// name one, a client uses the same with it as with the gateway, and does not fall back.
func (s *server) versionTroubles(options mountopt.List) (troubles []Trouble) {
	var newer, older []string
	for _, minor := range slices.Backward(s.lacks) {
		switch version := fmt.Sprintf("4.%d", minor); {
		case version == options.Version():
			return []Trouble{{MinorVersion, s.name.String(), fmt.Sprintf("it lacks NFS %s, which the options of these junctions ask for", version),
				fmt.Sprintf("turn that on there, or give them vers=4.%d with `fedgate options set`", s.minor)}}
		case strings.HasPrefix(options.Version(), "4."):
		case minor > s.minor:
			newer = append(newer, version)
		default:
			older = append(older, version)
		}
	}
	if len(newer) > 0 {
		troubles = append(troubles, Trouble{MinorVersion, s.name.String(),
			fmt.Sprintf("it lacks NFS %s; a client uses the newest version that the gateway offers, and does not fall back", strings.Join(newer, " and ")),
			fmt.Sprintf("turn that on there, or set max-minor-version to %d on the gateway", s.minor)})
	}
	if len(older) > 0 {
		troubles = append(troubles, Trouble{OlderMinorVersion, s.name.String(),
			fmt.Sprintf("it lacks NFS %s, so a client that mounts the gateway with that cannot enter", strings.Join(older, " and ")),
			fmt.Sprintf("turn that on there, or have all clients mount with vers=4.%d", s.minor)})
	}
	return troubles
}

// addresses returns the lowest address of each family, as referrals and probes use them.
func (r *run) addresses(ctx context.Context, s fedfs.Server) ([]netip.Addr, error) {
	if addr, ok := s.Addr(); ok {
		return []netip.Addr{addr}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, r.Timeout())
	defer cancel()
	addrs, err := r.LookUp(ctx, s.Host())
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.CompactFunc(addrs, func(a, b netip.Addr) bool { return a.Is4() == b.Is4() }), err
}
