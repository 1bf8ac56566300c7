//go:build linux

package guest

import (
	"fmt"
	"hash/crc32"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

// fadeLimit is how long a test's traces may outlast it. Linux lets go of a server some
// time after the last unmount.
const fadeLimit = 3 * time.Second

// lasting matches the traces that stay from one test to the next: those of nfsd, of a system
// user, and of a boot of systemd.
var lasting = regexp.MustCompile(`^mount (nfsd|export) |^file /etc/exports|^process .*/rpc\.mountd$` +
	`|^file /etc/(\.pwd\.lock|(passwd|group|g?shadow)-?|machine-id) |^file /var/lib/test-(units|generators)/`)

// traces lists what one test could leave for the next to find: mounts, servers that
// the NFS client knows, addresses, processes, and files that differ from the host's.
func traces() (all []string) {
	add := func(kind string, what ...any) { all = append(all, kind+" "+strings.TrimSpace(fmt.Sprintln(what...))) }
	for kind, path := range map[string]string{"mount": "/proc/self/mounts", "server": "/proc/net/nfsfs/servers"} {
		table, _ := os.ReadFile(path) // the second comes with the client's module
		for line := range strings.Lines(string(table)) {
			if !strings.HasPrefix(line, "NV SERVER") {
				add(kind, line)
			}
		}
	}
	addresses, _ := net.InterfaceAddrs()
	for _, address := range addresses {
		add("address", address)
	}
	links, _ := filepath.Glob("/proc/[0-9]*/exe")
	for _, link := range links {
		if program, err := os.Readlink(link); err == nil { // or it is the kernel's, or has ended
			add("process", program)
		}
	}
	_ = filepath.WalkDir(changesDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var content []byte
			if entry.Type().IsRegular() {
				content, _ = os.ReadFile(path)
			}
			add("file", strings.TrimPrefix(path, changesDir), crc32.ChecksumIEEE(content))
		}
		return nil
	})
	return slices.DeleteFunc(all, lasting.MatchString)
}

// changesSince returns the traces that have come or gone, once they have had time to fade.
func changesSince(before []string) []string {
	for deadline := time.Now().Add(fadeLimit); ; time.Sleep(100 * time.Millisecond) {
		now := traces()
		changes := append(without(now, before), without(before, now)...)
		if len(changes) == 0 || time.Now().After(deadline) {
			return changes
		}
	}
}

func without(these, those []string) []string {
	return slices.DeleteFunc(slices.Clone(these), func(s string) bool { return slices.Contains(those, s) })
}
