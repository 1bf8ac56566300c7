//go:build linux

package importer

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
)

// BenchmarkImport times the whole command on a map of 50,000 entries. It also
// reports the processor time of the command and the gateway, which depends less on
// what else the machine does.
func BenchmarkImport(b *testing.B) {
	const entries = 50_000
	source := writeLargeMap(b, entries)
	for _, store := range []string{"bbolt", "etcd"} {
		b.Run(store, func(b *testing.B) {
			var used time.Duration
			for range b.N {
				b.StopTimer()
				var config lab.GatewayConfig
				if store == "etcd" {
					config.Args = []string{"--etcd", etcd.Start(b, etcd.Config{Members: 3}).URLs()}
				}
				g := lab.StartGateway(b, config)
				cmd := g.Command("import", "autofs", source, "--under", "/home")
				b.StartTimer()
				if got := lab.Output(b, cmd); !strings.HasPrefix(got, fmt.Sprint(entries, " added")) {
					b.Fatal(got)
				}
				b.StopTimer()
				used += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime() + processorTimeOf(b, g.PID())
			}
			b.ReportMetric(used.Seconds()/float64(b.N), "cpu-s/op")
		})
	}
}

// processorTimeOf reads utime and stime of proc_pid_stat(5), which count hundredths of a second.
func processorTimeOf(t testing.TB, pid int) time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	lab.Must(t, err)
	var user, system int64
	_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
	lab.Must(t, err)
	return time.Duration(user+system) * 10 * time.Millisecond
}
