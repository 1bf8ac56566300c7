//go:build linux

package guest

import (
	"errors"
	"io"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
)

// complaints matches what Linux logs about a server that breaks the protocol. The
// client often carries on afterwards, so a test could pass without noticing.
var complaints = regexp.MustCompile(`fileid changed|migration recovery failed|readdir loop|Oops:|kernel BUG`)

// watchKernelLog fails a test during which the kernel complained, and shows the
// kernel's messages if the test fails for any reason.
func watchKernelLog(t *testing.T) {
	t.Helper()
	fd, err := unix.Open("/dev/kmsg", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	must(t, err)
	_, err = unix.Seek(fd, 0, io.SeekEnd)
	must(t, err)
	t.Cleanup(func() {
		defer unix.Close(fd)
		var log strings.Builder
		record := make([]byte, 8192)
		for {
			n, err := unix.Read(fd, record)
			if errors.Is(err, unix.EPIPE) { // some records were overwritten
				continue
			}
			if err != nil {
				break
			}
			_, message, _ := strings.Cut(string(record[:n]), ";")
			log.WriteString(message)
		}
		if complaint := complaints.FindString(log.String()); complaint != "" {
			t.Errorf("the kernel logged %q", complaint)
		}
		if t.Failed() && log.Len() > 0 {
			t.Logf("kernel log:\n%s", lab.Tail(log.String()))
		}
	})
}
