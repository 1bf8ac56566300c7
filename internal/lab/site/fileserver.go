//go:build linux

package site

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
)

// NFSD says how a file server differs from the usual one.
type NFSD struct {
	// Access is "rw", the default, or "ro".
	Access string
	// Only is "3", "4.0" or "3,4", in place of every NFSv4. NFSv3 paths start with /srv.
	Only string
	Port int
}

// FileServer adds a Linux nfsd with an identity of its own. It exports /srv as its root,
// "rw" or "ro", and each of the directories has a file "hello" that names the server.
func (s *Site) FileServer(t *testing.T, name, access string, dirs ...string) Machine {
	t.Helper()
	return s.FileServerWith(t, name, NFSD{Access: access}, dirs...)
}

// FileServerWith is FileServer with more choices.
func (s *Site) FileServerWith(t *testing.T, name string, nfsd NFSD, dirs ...string) Machine {
	t.Helper()
	m := s.Machine(t, name, "/srv", "/var/lib/nfs")
	m.Run(t, fmt.Sprintf(`for dir in %s; do mkdir -p /srv$dir; echo "Hello from $HOSTNAME" >/srv$dir/hello; done
		modprobe nfsd cltrack_prog=; mount -t nfsd nfsd /proc/fs/nfsd
		touch /var/lib/nfs/etab /var/lib/nfs/rmtab /etc/exports
		echo '/srv *(%s,fsid=0,insecure,no_root_squash,no_subtree_check)' >/run/exports
		mount --bind /run/exports /etc/exports; exportfs -r`, strings.Join(dirs, " "), cmp.Or(nfsd.Access, "rw")))
	versions := map[string]string{"": "-N 3", "3": "-N 4", "3,4": "-V 3", "4.0": "-N 3 -N 4.1 -N 4.2"}[nfsd.Only]
	if strings.HasPrefix(nfsd.Only, "3") {
		m.Start(t, "rpcbind -f")
		m.Run(t, "until rpcinfo -p 127.0.0.1 >/dev/null; do sleep .1; done")
		m.Start(t, "rpc.mountd --foreground -N 2")
		m.Run(t, "until rpcinfo -t 127.0.0.1 mountd 3 >/dev/null; do sleep .1; done")
	} else {
		m.Start(t, "rpc.mountd --foreground -N 2 -N 3")
	}
	m.Run(t, fmt.Sprintf("rpc.nfsd %s --port %d --no-udp --grace-time 10 2", versions, cmp.Or(nfsd.Port, 2049)))
	t.Cleanup(func() { m.Run(t, "rpc.nfsd 0") })
	return m
}
