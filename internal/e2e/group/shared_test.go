//go:build linux

package group

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

func TestHistoryIsShared(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a, b := join(t, cluster, "a"), join(t, cluster, "b")
	add(t, a, "/one")
	add(t, b, "/two")
	a.Run(t, "junction", "rm", "/two")
	b.Run(t, "undo")
	log := b.Run(t, "log")
	lab.WantMatches(t, log, `(?s)change 4 .* on b: undo 3.*change 3 .* on a: .*change 2 .* on b: .*change 1 .* on a: `)
	for _, g := range []*lab.Gateway{a, join(t, cluster, "fresh")} {
		if got := g.Run(t, "log"); got != log {
			t.Errorf("%v has the log\n%s\nwant\n%s", g.Args, got, log)
		}
		awaitAll(t, "current", "/one /two", g)
	}
}

func TestOneOfTwoPrunesWins(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	gateways := []*lab.Gateway{join(t, cluster, "a"), join(t, cluster, "b")}
	for round := range 20 {
		var (
			files [2]string
			runs  [2]*lab.Process
		)
		for i := range files {
			var text strings.Builder
			text.WriteString("version = 1\n")
			for n := range 600 { // several commits
				fmt.Fprintf(&text, "[[junction]]\npath = '/%d-%d-%d'\nlocations = ['127.0.0.2:/x']\n", round, i, n)
			}
			files[i] = filepath.Join(t.TempDir(), "namespace.toml")
			lab.Must(t, os.WriteFile(files[i], []byte(text.String()+"[end]\n"), 0o600))
		}
		for i, g := range gateways {
			runs[i] = lab.Start(t, g.Command("apply", "--prune", files[i]))
		}
		statuses, winners := []int{runs[0].Wait(t), runs[1].Wait(t)}, 0
		awaitSameBackup(t, gateways...)
		for i, status := range statuses {
			listing := gateways[i].Run(t, "ls")
			if status == 0 && len(lab.Lines(listing)) == 600 && strings.Count(listing, fmt.Sprintf("%d-%d-", round, i)) == 600 {
				winners++
			} else if status != 0 {
				lab.WantText(t, runs[i].Log(), "another change came between")
			}
		}
		if winners != 1 {
			t.Fatalf("the runs ended with %v, and the namespace matches neither file", statuses)
		} else if statuses[0] != statuses[1] {
			return
		}
	}
	t.Error("the runs never overlapped")
}
