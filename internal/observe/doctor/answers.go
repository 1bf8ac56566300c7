package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcbind"
)

// MendLogin is the remedy for a gateway that gets no tickets.
const MendLogin = "see that the gateway's krb5.conf leads to a KDC, and that the keytab has a principal that may log in, such as NAME$ in Active Directory; keytab-principal picks one"

// maxFollowed is how many locations of another server's referral are tried.
const maxFollowed = 10

// answer is what a server has at a path, other than a directory: a trouble or a referral.
type answer struct {
	trouble *Trouble
	detail  string

	// junction is where the referral is, and rest is the part of the path below it.
	junction, rest pathname.Path
	locations      []fedfs.Location
}

func (s *server) lose(kind Kind, problem, remedy string) *answer {
	return &answer{trouble: &Trouble{kind, s.name.String(), problem, remedy}}
}

// isRefusal reports whether err is an answer of a server that works.
func isRefusal(err error) bool {
	_, status := errors.AsType[nfsproto.Status](err)
	_, auth := errors.AsType[oncrpc.AuthError](err)
	return status || auth
}

// isAboutPath reports whether the server may well answer for other paths. A delay has
// been waited out already, and must not be for each path again.
func isAboutPath(err error) bool {
	_, status := errors.AsType[nfsproto.Status](err)
	return status && !errors.Is(err, nfsproto.ErrDelay) && !isBroken(err)
}

// isBroken reports whether a new connection may do better.
func isBroken(err error) bool {
	return errors.Is(err, oncrpc.ErrConnLost) || errors.Is(err, nfsproto.ErrBadSession) || errors.Is(err, nfsproto.ErrDeadSession)
}

// failure explains why a server cannot be asked for any path.
func (s *server) failure(err error) *answer {
	const mend = "start it, or mend the route or firewall; if it is gone for good, remove its locations"
	_, mismatch := errors.AsType[*oncrpc.MismatchError](err)
	errno, _ := errors.AsType[syscall.Errno](err)
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	_, unfit := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case isRefusal(err):
		return s.refusal(err)
	case untrusted:
		return s.lose(Unchecked, "could not check: the gateway does not know who signed its certificate", "name that authority with the setting tls-server-ca")
	case unfit:
		return s.lose(NoTLS, fmt.Sprintf("clients refuse its certificate: %v", err), "give it one that is valid for the name or address that clients are sent")
	case errors.Is(err, oncrpc.ErrHandshake):
		return s.lose(NoTLS, fmt.Sprintf("it offers TLS, but completes no handshake, which hangs a Linux client: %v", err), "start tlshd there, with a certificate")
	case errors.Is(err, oncrpc.ErrNoTLS):
		return s.lose(NoTLS, "it does not offer TLS, which its clients ask for", "turn TLS on there; Linux nfsd needs 6.4 and tlshd")
	case errno == syscall.EMFILE, errno == syscall.ENFILE, errno == syscall.EADDRNOTAVAIL:
		return s.lose(Unchecked, "the gateway could not open a connection: "+errno.Error(), "run the check again, or raise the gateway's limits")
	case s.v3 && (mismatch || errors.Is(err, oncrpc.ErrProgUnavail) || errors.Is(err, rpcbind.ErrNotRegistered)):
		return s.lose(TargetDown, fmt.Sprintf("it does not serve NFS version 3 over TCP: %v", err),
			"turn NFSv3 and its MOUNT service on there, or take vers=3 out of these junctions' options")
	case mismatch, errors.Is(err, oncrpc.ErrProgUnavail):
		return s.lose(TargetDown, "it does not serve NFS version 4",
			"turn NFSv4 on there; a referral cannot lead to NFSv3, so else give these junctions the option vers=3, and use `fedgate client`")
	case errors.Is(err, nfsclient.ErrBadReply):
		return s.lose(Unchecked, fmt.Sprintf("its answer could not be read: %v", err), "try its junctions from a client")
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return s.lose(TargetDown, fmt.Sprintf("it is silent, which holds up a Linux client for 3 minutes or more: %v", err), mend)
	}
	return s.lose(TargetDown, fmt.Sprintf("it cannot be reached: %v", err), mend)
}

// refusal explains an error that says nothing of whether a path exists.
func (s *server) refusal(err error) *answer {
	status, _ := errors.AsType[nfsproto.Status](err)
	_, auth := errors.AsType[oncrpc.AuthError](err)
	var a *answer
	switch {
	case status == nfsproto.ErrPerm:
		a = s.lose(Unchecked, "could not check: it refuses the gateway, as Linux does a port above 1023",
			"let the gateway bind low ports (CAP_NET_BIND_SERVICE), or export to it with the option insecure")
	case errors.Is(err, nfsclient.ErrNoLogin):
		a = s.lose(Unchecked, "could not check: it wants TLS, or Kerberos, which failed",
			"for TLS, run the check with --xprtsec; for Kerberos, name the server as its principal nfs/HOST does, and "+MendLogin)
	case status == nfsproto.ErrWrongSec, auth:
		a = s.lose(Unchecked, "could not check: it wants Kerberos, TLS or other credentials than the gateway has",
			"for TLS, run the check with --xprtsec; for Kerberos, give the gateway a keytab; or try these junctions from a client that has them")
	case status == nfsproto.ErrAccess, status == nfsproto.ErrNoEnt:
		a = s.lose(Unchecked, "could not check: it does not let the gateway look",
			"export these paths to the gateway too, read-only, or try the junctions from a client")
	case status == nfsproto.ErrSymlink:
		a = s.lose(Unchecked, "could not check: the path has a symbolic link, which Linux follows and this check does not",
			"give the junction the path that the link leads to")
	default:
		a = s.lose(Unchecked, "could not check: it answers with an error", "read that server's log, and run the check again")
	}
	a.detail = err.Error()
	return a
}

// understand turns the result of asking for one path into an answer.
func (s *server) understand(result *nfsclient.Result, err error) *answer {
	deadEnd := func() *answer {
		return s.lose(DeadEnd, "it refers these paths onwards, but names no location that a client could use",
			"mend that server's referral, or give the junction the location that holds the data")
	}
	switch {
	case errors.Is(err, nfsproto.ErrNoEnt), errors.Is(err, nfsproto.ErrNotDir):
		a := s.lose(MissingPath, "it lacks these directories, or does not export them to the gateway",
			"make and export each, or correct the location; a path counts from the server's NFSv4 root (fsid=0)")
		a.detail = err.Error()
		return a
	case errors.Is(err, nfsproto.ErrMoved):
		return deadEnd()
	case err != nil:
		return s.refusal(err)
	case !result.Referral:
		return nil
	}
	a := &answer{junction: result.Path, rest: result.Rest}
	for _, l := range result.Locations {
		for _, text := range l.Servers {
			if server, ok := parseWireServer(text); ok && len(a.locations) < maxFollowed {
				a.locations = append(a.locations, fedfs.Location{Server: server, Path: l.Path})
			}
		}
	}
	if len(a.locations) == 0 {
		return deadEnd()
	}
	return a
}

// parseWireServer reads a server of fs_locations: an address, an address with two bytes
// of port after it, or a name (RFC 5661 11.9).
func parseWireServer(text string) (fedfs.Server, bool) {
	host, port := text, uint64(0)
	if parts := strings.Split(text, "."); len(parts) > 2 {
		n := len(parts) - 2
		addr, err := netip.ParseAddr(strings.Join(parts[:n], "."))
		high, errHigh := strconv.ParseUint(parts[n], 10, 8)
		low, errLow := strconv.ParseUint(parts[n+1], 10, 8)
		if errors.Join(err, errHigh, errLow) == nil {
			host, port = addr.String(), high<<8|low
		}
	}
	server, err := fedfs.NewServer(host, uint16(port))
	return server, err == nil
}
