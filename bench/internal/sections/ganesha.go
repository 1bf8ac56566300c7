//go:build linux

package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/internal/lab"
)

// ganeshaConfig turns off all that a referral does not need, and lets attributes be
// cached for the whole run. It has no Bind_addr, which Ganesha cannot parse where
// there is only loopback.
const ganeshaConfig = `
NFS_CORE_PARAM {
	NFS_Port = %d; Protocols = 4; RPC_Ioq_ThrdMax = %d;
	Enable_UDP = false; Enable_NLM = false; Enable_RQUOTA = false; Clustered = false;
	Enable_NFS_Stats = false; DRC_Disabled = true; heartbeat_freq = 0;
}
NFSv4 { Graceless = true; Only_Numeric_Owners = true; RecoveryRoot = %q; }
NFS_KRB5 { Active_krb5 = false; }
MDCACHE { Dir_Chunk = %d; }
LOG { Default_Log_Level = EVENT; }
EXPORT {
	Export_Id = 1; Path = %q; Pseudo = /; Protocols = 4; Access_Type = RO; Squash = None; SecType = sys;
	Attr_Expiration_Time = 3600;
	FSAL { Name = VFS; }
}
`

// startGanesha serves the first n junctions, each with the one location that Ganesha
// can hold, from a process for each choice of settings.
func (s *section) startGanesha(name string, n int) contender {
	lab.Need(s, "ganesha.nfsd")
	export := s.TempDir()
	all := junctions(n)
	for i := range all {
		j := &all[i]
		j.Locations = j.Locations[:1]
		dir := filepath.Join(export, j.Path)
		s.must(os.MkdirAll(dir, 0o755))
		s.must(unix.Setxattr(dir, "user.fs_location", []byte(j.Locations[0]), 0))
		s.must(unix.Chmod(dir, 0o1644))
	}
	c := contender{name: name}
	// The defaults are 200 and 128. The chunk also bounds the names that look-ups leave cached.
	for _, choice := range []struct{ threads, chunk int }{{200, 2048}, {4, 2048}, {2, 2048}, {4, 128}} {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		s.must(err)
		s.must(listener.Close())
		dir, address := s.TempDir(), listener.Addr().(*net.TCPAddr)
		config := filepath.Join(dir, "ganesha.conf")
		s.must(os.WriteFile(config, fmt.Appendf(nil, ganeshaConfig, address.Port, choice.threads, dir, choice.chunk, export), 0o644))
		process := lab.Start(s, lab.Command("ganesha.nfsd", "-F", "-L", "STDERR", "-f", config, "-p", filepath.Join(dir, "pid")))
		process.Await(s, "NFS SERVER INITIALIZED")
		cfg := bench.Config{Address: address.String(), ServerPID: process.PID(), Junctions: all}
		s.warm(cfg)
		c.variants = append(c.variants, variant{
			fmt.Sprintf("RPC_Ioq_ThrdMax = %d and Dir_Chunk = %d", choice.threads, choice.chunk),
			func() bench.Config { return cfg },
		})
	}
	return c
}

// warm asks for every junction once, to fill the server's caches.
func (s *section) warm(cfg bench.Config) {
	r := s.run(cfg, load{"warming up", func(c *bench.Config) { c.Workload, c.Connections = bench.Cold, 4 }}, lab.Patience)
	if r.Errors > 0 {
		s.Fatalf("warming up %s: %s", cfg.Address, r.FirstError)
	}
}
