//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

const (
	// guestJunctions is few because each is an export and a mount of nfsd's.
	guestJunctions = 50
	// guestRounds multiplies the rounds, since an emulated turn's rate varies widely.
	guestRounds = 2
)

// inGuest is onHost for the guest, which needs the programs.
func (s *section) inGuest(measure func(), programs ...string) {
	t := s.T
	result := filepath.Join(guest.SharedDir(t), "section.json")
	guest.RunFor(t, 15*time.Minute+30*time.Duration(guestRounds*s.Rounds)*s.Duration, func(t *testing.T) {
		s.T, s.Stores = t, t.TempDir()
		measure()
		s.must(figures.Save(result, &s.Section))
	}, programs...)
	if !guest.Inside() && !t.Failed() {
		s.copyFile(s.Result, result)
	}
}

func (s *section) measureBesideNFSD() {
	s.startFileServers()
	_, fedgate := s.startFedgate(s.today(), guestJunctions)
	contenders := []contender{plain(figures.Floor, s.startFloor(fedgate.Junctions)), plain(figures.Fedgate, fedgate), s.startNFSD()}
	var turns []turn
	for _, l := range shapes() {
		turns = append(turns, s.turns(l, contenders...)...)
	}
	s.repeat(guestRounds*s.Rounds, turns)
}

// startNFSD adds the junctions to the guest's file server, as refer= exports.
func (s *section) startNFSD() contender {
	files := guest.FileServer(s)
	cfg := bench.Config{Address: guest.FileServerIPv4 + ":2049", Junctions: junctions(guestJunctions)}
	exports, err := os.ReadFile("/etc/exports")
	s.must(err)
	for i, j := range cfg.Junctions {
		dir := files.Path(j.Path)
		s.must(os.MkdirAll(dir, 0o755))
		s.must(unix.Mount(dir, dir, "", unix.MS_BIND, ""))
		s.Cleanup(func() { s.must(unix.Unmount(dir, unix.MNT_DETACH)) })
		var refer []string
		for _, location := range j.Locations {
			server, path, _ := strings.Cut(location, ":")
			refer = append(refer, path+"@"+server)
		}
		exports = fmt.Appendf(exports, "%s *(ro,fsid=%d,insecure,no_subtree_check,refer=%s)\n", dir, i+1, strings.Join(refer, ":"))
	}
	s.must(os.WriteFile("/etc/exports", exports, 0o644))
	lab.Run(s, "exportfs", "-r")
	s.warm(cfg)

	c := contender{name: figures.NFSD}
	for _, threads := range []string{"2", "4", "16"} {
		c.variants = append(c.variants, variant{threads + " threads", func() bench.Config {
			s.must(os.WriteFile("/proc/fs/nfsd/threads", []byte(threads+"\n"), 0))
			return cfg
		}})
	}
	return c
}
