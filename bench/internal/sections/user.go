//go:build linux

package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/site"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// measureWhatUsersFeel gives the guest's kernel one map three ways: as referrals, through
// `fedgate client`, and as a file of plain autofs.
func (s *section) measureWhatUsersFeel() {
	const gateway, server, plainMap, plainDirectory = "gw.example.com", "fs1.example.com", "/run/auto.plain", "/plain"
	n := max(s.Size(5000), s.Rounds+1)
	name := func(i int) string { return fmt.Sprintf("user%04d", i) }
	var (
		entries strings.Builder
		dirs    []string
	)
	for i := range n {
		fmt.Fprintf(&entries, "%s %s:/%[1]s\n", name(i), server)
		if i <= s.Rounds {
			dirs = append(dirs, "/"+name(i))
		}
	}
	network := site.New(s.T)
	network.FileServer(s.T, server, "rw", dirs...)
	site.Here.Write(s.T, plainMap, entries.String())
	network.Gateway(s.T, gateway).Run(s, "import", "autofs", plainMap, "--under", site.ByReferral)
	guest.ReplaceFile(s, "/etc/auto.master.d/plain.autofs", plainDirectory+" file:"+plainMap+" -fstype=nfs4 browse\n", 0o644)
	site.MountBothWays(s.T, gateway)

	var listings, firsts []turn
	for way, dir := range map[string]string{figures.ByReferral: site.ByReferral, figures.ByClient: site.ByAutofs, figures.Autofs: plainDirectory} {
		lab.Eventually(s, func() error { // and the client then has its session with the file server
			_, err := os.ReadFile(dir + "/" + name(0) + "/hello")
			return err
		})
		names := n
		if way == figures.ByClient {
			names = min(n, pathinfo.MaxNames)
		}
		listings = append(listings, func() {
			began := time.Now()
			listed := strings.Count(lab.Run(s, "ls", "-l", dir), " user")
			s.add(figures.Listing, way, figures.Millis, microseconds(time.Since(began))/1000)
			s.add(figures.Listing, way, figures.Errors, float64(names-listed))
		})
		next := 0
		firsts = append(firsts, func() {
			next++
			began := time.Now()
			_, err := os.ReadFile(dir + "/" + name(next) + "/hello")
			s.add(figures.FirstEntry, way, figures.Millis, microseconds(time.Since(began))/1000)
			s.must(err)
		})
	}
	s.interleave(firsts)
	s.interleaveFew(listings)
}
