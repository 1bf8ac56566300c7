//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/lab"
)

// ganeshaConfig turns off all that a referral does not need, and lets attributes be
// cached for the whole run. It has no Bind_addr, which Ganesha cannot parse where
// there is only loopback.
const ganeshaConfig = `
NFS_CORE_PARAM {
	NFS_Port = %d; Protocols = 4; RPC_Ioq_ThrdMax = %d; RPC_Max_Connections = 10000;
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

// ganesha is a Ganesha with one choice of settings.
type ganesha struct {
	bench.Config
	settings, dir string
	process       *lab.Process
}

// ganeshas returns one for each choice of settings, none started. They have the first n junctions,
// each with the one location that Ganesha can hold.
func (s *section) ganeshas(n int) (choices []*ganesha) {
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
	// The defaults are 200 and 128. The chunk also bounds the names that look-ups leave cached.
	for i, choice := range []struct{ threads, chunk int }{{200, 2048}, {4, 2048}, {2, 2048}, {4, 128}} {
		port := 12049 + i // below those that the kernel gives to clients
		g := &ganesha{
			Config:   bench.Config{Address: fmt.Sprint("127.0.0.1:", port), Junctions: all},
			settings: fmt.Sprintf("RPC_Ioq_ThrdMax = %d and Dir_Chunk = %d", choice.threads, choice.chunk), dir: s.TempDir(),
		}
		s.must(os.WriteFile(g.dir+"/conf", fmt.Appendf(nil, ganeshaConfig, port, choice.threads, g.dir, choice.chunk, export), 0o644))
		choices = append(choices, g)
	}
	return choices
}

// restart ends the process that g has, if any, and starts one.
func (g *ganesha) restart(s *section) {
	if g.process != nil {
		s.must(g.process.Kill())
	}
	g.process = lab.Start(s, lab.Command("ganesha.nfsd", "-F", "-L", "STDERR", "-f", g.dir+"/conf", "-p", g.dir+"/pid"))
	g.process.Await(s, "NFS SERVER INITIALIZED")
	g.ServerPID = g.process.PID()
}

// startGanesha serves the first n junctions from a process for each choice of settings.
func (s *section) startGanesha(n int) contender {
	c := contender{name: figures.Ganesha}
	for _, g := range s.ganeshas(n) {
		g.restart(s)
		s.warm(g.Config)
		c.variants = append(c.variants, variant{g.settings, func() bench.Config { return g.Config }})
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
