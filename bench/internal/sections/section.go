//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/bench/internal/floor"
	"github.com/fedgate/fedgate/internal/lab"
)

// section is one section being measured. Its T is what the lab reports to and cleans up with.
type section struct {
	*testing.T
	figures.Options
	figures.Section
}

// onHost measures in the namespaces that bench/compare made. With only loopback, no
// host name and an empty /run, no server can reach this machine's DNS, rpcbind or D-Bus.
func (s *section) onHost(measure func()) {
	for _, kind := range []string{"net", "mnt", "uts"} {
		ours, _ := os.Readlink("/proc/self/ns/" + kind)
		parents, _ := os.Readlink(fmt.Sprintf("/proc/%d/ns/%s", os.Getppid(), kind))
		if ours == parents || parents == "" {
			s.Fatalf("this needs a %s namespace of its own: run it through `make bench`", kind)
		}
	}
	s.must(unix.Sethostname([]byte("localhost")))
	s.must(unix.Mount("run", "/run", "tmpfs", 0, ""))
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	s.must(err)
	defer unix.Close(socket)
	request, err := unix.NewIfreq("lo")
	s.must(err)
	request.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK)
	s.must(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request))

	s.startFileServers()
	measure()
	s.must(figures.Save(s.Result, &s.Section))
}

func (s *section) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// startFileServers makes the locations' servers answer, so that the gateways that are
// measured find them healthy.
func (s *section) startFileServers() {
	var cfg lab.GatewayConfig
	for i := range fileServers {
		cfg.Listen = append(cfg.Listen, fileServer(i)+":2049")
	}
	lab.StartGateway(s, cfg)
}

func (s *section) startFloor(like []bench.Junction) bench.Config {
	self, err := os.Executable()
	s.must(err)
	cmd := exec.Command(self)
	cmd.Env = append(cmd.Environ(), floorVariable+"=1")
	process := lab.Start(s, cmd)
	cfg := floorLoad(process.Await(s, `listening on (\S+)\n`)[1], like)
	cfg.ServerPID = process.PID()
	return cfg
}

// floorLoad asks for the same junctions as of other servers, and expects the floor's answer.
func floorLoad(address string, like []bench.Junction) bench.Config {
	cfg := bench.Config{Address: address}
	for _, j := range like {
		cfg.Junctions = append(cfg.Junctions, bench.Junction{Path: j.Path, Locations: floor.Locations()})
	}
	return cfg
}

// build is one of the two fedgates that are compared.
type build struct{ name, program string }

func (s *section) today() build   { return build{figures.Fedgate, lab.Binary(s)} }
func (s *section) release() build { return build{figures.Release, s.Baseline} }

// startGateway serves a copy of a store.
func (s *section) startGateway(b build, store string) *lab.Gateway {
	return lab.StartGateway(s, lab.GatewayConfig{Program: b.program, State: s.newState(store), Args: s.Serve})
}

// startFedgate returns the load for a gateway with the first n junctions.
func (s *section) startFedgate(b build, n int) (*lab.Gateway, bench.Config) {
	g := s.startGateway(b, s.builtinStore(n))
	return g, bench.Config{Address: g.Addr(), ServerPID: g.PID(), Junctions: junctions(n)}
}

func (s *section) stat(pid int) procfs.ProcStat {
	process, err := procfs.NewProc(pid)
	s.must(err)
	stat, err := process.Stat()
	s.must(err)
	return stat
}
