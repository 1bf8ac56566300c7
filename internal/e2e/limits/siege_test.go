//go:build linux

package limits

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	// siegeFiles gives NFS 2,560 connections, and the other two ports 256 each.
	siegeFiles = 4096
	// siegeWait is shorter than the gateway's 30 s, so that a wait is never ended by
	// its timing out the abuser.
	siegeWait = 25 * time.Second
	// abuser is the last byte of the first address that misbehaves. Ordinary clients are 127.0.0.1.
	abuser = 2

	siegeFileServer = "127.0.0.250"
)

// siege is the gateway as it is shipped, with an ordinary client that asks for a
// referral all through the test.
type siege struct {
	*lab.Process
	t                *testing.T
	gateway          *lab.Gateway // for its state directory only
	nfs, admin, http siegePort
	changes          int
}

// siegePort is one of the gateway's ports, with a harmless request for it.
type siegePort struct {
	name, address string
	program       [2]uint32 // number and version; zero for HTTP
	ping          []byte
}

// startSiege fails the test if the ordinary client ever gets a wrong answer or none,
// or if the gateway's resident memory was at any moment over capMiB.
func startSiege(t *testing.T, openFiles, capMiB int, args ...string) *siege {
	t.Helper()
	lab.Need(t, "prlimit")
	s := &siege{t: t, gateway: &lab.Gateway{GatewayConfig: lab.GatewayConfig{State: lab.ShortTempDir(t), Program: lab.Binary(t)}}}
	s.Process = lab.Start(t, exec.Command("prlimit", append([]string{
		fmt.Sprint("--nofile=", openFiles), lab.Binary(t), "serve", "--state", s.gateway.State, "--rpcbind=false",
		"--listen=127.0.0.1:0", "--http-listen=127.0.0.1:0", "--probe-interval=0", "--lease=1h",
	}, args...)...))
	at := s.Await(t, `ready: nfs=(\S+) admin=(\S+) http=(\S+)\s`)
	s.nfs = siegePort{name: "NFS", address: at[1], program: [2]uint32{nfsproto.Program, nfsproto.Version}}
	s.admin = siegePort{name: "admin", address: at[2], program: [2]uint32{adminrpc.Program, adminrpc.Version}}
	s.nfs.ping, s.admin.ping = s.nfs.call(0, nil), s.admin.call(0, nil)
	s.http = siegePort{name: "HTTP", address: at[3], ping: []byte("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")}
	rig.AddJunction(t, s.gateway, "/a", siegeFileServer+":/a")
	// Each fs_locations of this one has nearly 4 KiB.
	rig.AddJunction(t, s.gateway, "/long", siegeFileServer+":"+strings.Repeat("/"+strings.Repeat("x", 250), 15))

	stop := s.keepAsking()
	t.Cleanup(func() {
		stop()
		peak := s.peakMiB()
		if t.Logf("peak resident size %d MiB, cap %d", peak, capMiB); peak > capMiB {
			t.Error("the gateway was over its memory cap")
		}
		if s.Signal(t, syscall.SIGTERM); s.Wait(t) != 0 || strings.Contains(s.Log(), "panic") {
			t.Error("the gateway panicked, or did not stop cleanly")
		}
	})
	return s
}

func (s *siege) ports() []siegePort { return []siegePort{s.nfs, s.admin, s.http} }

func (s *siege) keepAsking() (stop func()) {
	client, err := nfsclient.Dial(s.t.Context(), s.nfs.address, nfsclient.Options{})
	lab.Must(s.t, err)
	lab.Must(s.t, siegeReferral(client, "/a"))
	done := make(chan struct{})
	go func() {
		defer close(done)
		var slowest time.Duration
		for n := 1; ; n++ {
			began := time.Now()
			if err := siegeReferral(client, "/a"); err != nil {
				s.t.Errorf("the ordinary client's look-up %d: %v", n, err)
				return
			}
			slowest = max(slowest, time.Since(began))
			select {
			case <-time.After(10 * time.Millisecond):
			case <-s.t.Context().Done():
				s.t.Logf("the ordinary client got %d right answers, the slowest in %v", n, slowest.Round(time.Millisecond))
				return
			}
		}
	}()
	return func() {
		<-done
		_ = client.Close()
	}
}

func siegeReferral(client *nfsclient.Client, path string) error {
	ctx, cancel := context.WithTimeout(context.Background(), siegeWait)
	defer cancel()
	got, err := client.Resolve(ctx, pathname.MustParse(path))
	if err == nil && (!got.Referral || len(got.Locations) != 1 ||
		!slices.Equal(got.Locations[0].Servers, []string{siegeFileServer}) || got.Locations[0].Path.String() != path) {
		return fmt.Errorf("%s is %+v", path, got)
	}
	return err
}

// change adds a junction, which takes the control socket, the audit log and the store.
func (s *siege) change() (path string) {
	s.t.Helper()
	s.changes++
	path = fmt.Sprint("/new", s.changes)
	rig.AddJunction(s.t, s.gateway, path, siegeFileServer+":"+path)
	return path
}

// wantNewcomersServed makes a change, and has new clients use each port.
func (s *siege) wantNewcomersServed() {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), siegeWait)
	defer cancel()
	path := s.change()
	client, err := nfsclient.Dial(ctx, s.nfs.address, nfsclient.Options{Minor: 1})
	lab.Must(s.t, err)
	lab.Must(s.t, errors.Join(siegeReferral(client, path), client.Close()))

	admin, err := adminrpc.Dial(ctx, s.admin.address, adminrpc.ClientConfig{})
	lab.Must(s.t, err)
	lab.Must(s.t, errors.Join(admin.DeleteJunction(ctx, pathname.MustParse(path)), admin.Close()))

	web := s.dial(s.http, 1)
	if !s.answers(s.http, web, s.http.ping) {
		s.t.Fatal("a newcomer is shut out of HTTP")
	}
	lab.Must(s.t, web.Close())
}

func (s *siege) status() observe.Status {
	s.t.Helper()
	client := control.NewClient(s.gateway.State)
	defer client.Close()
	status, err := control.GetStatus.Call(s.t.Context(), client, control.None{})
	lab.Must(s.t, err)
	return status
}

// peakMiB returns the kernel's high-water mark, which misses no short peak.
func (s *siege) peakMiB() int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	match := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status)
	if match == nil {
		s.t.Fatalf("the gateway has ended: %v", err)
	}
	kib, err := strconv.Atoi(string(match[1]))
	lab.Must(s.t, err)
	return (kib + 1023) >> 10
}

// dial connects from 127.0.0.host. Closing resets the connection, so that no port waits in TIME_WAIT.
func (s *siege) dial(p siegePort, host int) *net.TCPConn {
	s.t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, byte(host))}, Timeout: siegeWait}
	conn, err := dialer.DialContext(s.t.Context(), "tcp", p.address)
	lab.Must(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	tcp := conn.(*net.TCPConn)
	lab.Must(s.t, errors.Join(tcp.SetLinger(0), tcp.SetDeadline(time.Now().Add(lab.Patience))))
	return tcp
}

// exchange sends a request and returns the answer, or nil if the gateway closes the
// connection. Silence fails the test. An RPC reply is given from its reply_stat on.
func (s *siege) exchange(p siegePort, conn net.Conn, request []byte) (answer []byte) {
	s.t.Helper()
	lab.Must(s.t, conn.SetDeadline(time.Now().Add(siegeWait)))
	_, err := conn.Write(request)
	switch {
	case err != nil:
	case p.program == [2]uint32{}:
		var response *http.Response
		if response, err = http.ReadResponse(bufio.NewReader(conn), nil); err == nil {
			_, _ = io.Copy(io.Discard, response.Body)
			answer, err = []byte(response.Status), response.Body.Close()
		}
	default:
		var head [12]byte
		if _, err = io.ReadFull(conn, head[:]); err == nil {
			answer = make([]byte, int(head[1])<<16+int(head[2])<<8+int(head[3])-8)
			_, err = io.ReadFull(conn, answer)
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.t.Fatalf("%s neither answers nor closes the connection", p.name)
	} else if err != nil {
		return nil
	}
	return answer
}

// answers sends a ping, or the end of one, and reports whether the gateway answers or closes.
func (s *siege) answers(p siegePort, conn net.Conn, ping []byte) bool {
	s.t.Helper()
	answer := string(s.exchange(p, conn, ping))
	if answer != "" && answer != "200 OK" && answer != string(rig.Words(0, 0, 0, 0)) {
		s.t.Fatalf("%s answers a ping with %q", p.name, answer)
	}
	return answer != ""
}

// occupy tries n connections from one address, and returns those that are served.
func (s *siege) occupy(p siegePort, host, n int) (held []*net.TCPConn) {
	s.t.Helper()
	for range n {
		if conn := s.dial(p, host); s.answers(p, conn, p.ping) {
			held = append(held, conn)
		} else {
			lab.Must(s.t, conn.Close())
		}
	}
	return held
}

// call returns a whole record with AUTH_NONE.
func (p siegePort) call(proc uint32, args []byte) []byte {
	return append(rig.Words(1<<31|uint32(40+len(args)), 1, 0, 2, p.program[0], p.program[1], proc, 0, 0, 0, 0), args...)
}

// siegeCompound returns the arguments of a COMPOUND with no tag.
func siegeCompound(minor uint32, ops ...[]byte) []byte {
	return append(rig.Words(0, minor, uint32(len(ops))), slices.Concat(ops...)...)
}

func siegeOp(op nfsproto.Op, args ...uint32) []byte {
	return append(rig.Words(uint32(op)), rig.Words(args...)...)
}

// longLocations returns operations whose results have nearly n times 4 KiB.
func longLocations(n int) [][]byte {
	return append([][]byte{siegeOp(nfsproto.OpPutRootFH), append(siegeOp(nfsproto.OpLookup, 4), "long"...)},
		slices.Repeat([][]byte{siegeOp(nfsproto.OpGetAttr, 1, 1<<nfsproto.AttrFSLocations)}, n)...)
}
