package follow

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// unmapProgram gives back the program's read-only pages. Starting touches nearly all of them,
// though most are the gateway's. Those that are needed come back from the page cache.
func unmapProgram() {
	smaps, _ := os.ReadFile("/proc/self/smaps")
	var from, to uintptr
	for line := range strings.Lines(string(smaps)) {
		switch f := strings.Fields(line); {
		case len(f) > 5 && (f[1] == "r--p" || f[1] == "r-xp") && strings.HasPrefix(f[5], "/"):
			_, _ = fmt.Sscanf(f[0], "%x-%x", &from, &to)
		case f[0] == "Anonymous:":
			if f[1] == "0" && from < to { // or else it has relocations, which the file lacks
				_, _, _ = unix.Syscall(unix.SYS_MADVISE, from, to-from, unix.MADV_DONTNEED)
			}
			from, to = 0, 0
		}
	}
}
