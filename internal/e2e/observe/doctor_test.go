//go:build linux

package observe

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/observe/doctor"
)

// wantDiagnosis runs the doctor, and compares its exit status and the kind of finding for each junction.
func wantDiagnosis(t *testing.T, g *lab.Gateway, path string, status int, want map[string]doctor.Kind) doctor.Report {
	t.Helper()
	result := g.Try(t, "doctor", path, "--json", "--timeout", "1m")
	var report doctor.Report
	lab.Must(t, json.Unmarshal([]byte(result.Stdout), &report))
	got := map[string]doctor.Kind{}
	for _, f := range report.Findings {
		for _, e := range f.Examples {
			got[e.Path.String()] += f.Kind
		}
	}
	if result.Status != status || !maps.Equal(got, want) {
		t.Fatalf("got %v\nwant status %d and %v", result, status, want)
	}
	return report
}

// exportApart gives a directory of the file server a file system and export options of its own.
func exportApart(t *testing.T, files guest.Files, path, options string) {
	dir := files.Path(path)
	lab.Must(t, os.MkdirAll(dir, 0o755))
	lab.Must(t, syscall.Mount("apart", dir, "tmpfs", 0, ""))
	lab.Run(t, "exportfs", "-o", options+",no_subtree_check", "*:"+dir)
	t.Cleanup(func() {
		lab.Run(t, "exportfs", "-u", "*:"+dir)
		lab.Must(t, syscall.Unmount(dir, syscall.MNT_DETACH))
	})
}

// The doctor finds fault with just those junctions that the kernel cannot enter.
func TestDoctorAgreesWithLinux(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		files.Put(t, "/export/file", "found")
		exportApart(t, files, "/secure", "secure,fsid=71")
		exportApart(t, files, "/kerberos", "sec=krb5,insecure,fsid=72")
		files.Put(t, "/secure/file", "found")

		g := guest.StartGateway(t, lab.GatewayConfig{})
		self := strings.TrimSuffix(g.Addr(), "2049")
		for path, location := range map[string]string{
			"/direct": guest.OnFiles("/export"), "/once": self + "/direct", "/twice": self + "/once",
			"/top": self + "/", "/in-a-row": self + "/top/direct", "/loop": self + "/loop", "/missing": guest.OnFiles("/nothing"),
			"/shut/secure": guest.OnFiles("/secure"), "/shut/kerberos": guest.OnFiles("/kerberos"),
		} {
			rig.AddJunction(t, g, path, location)
		}
		wantDiagnosis(t, g, "/", 1, map[string]doctor.Kind{
			"/twice": doctor.TooDeep, "/loop": doctor.Loop, "/missing": doctor.MissingPath, "/shut/kerberos": doctor.Unchecked,
		})
		for path, want := range map[string]error{
			"/direct": nil, "/once": nil, "/in-a-row": nil, "/shut/secure": nil,
			"/twice": syscall.ELOOP, "/loop": syscall.ELOOP, "/missing": syscall.ENOENT,
		} {
			mnt := guest.Mount(t, g.Addr(), "/", "sec=sys")
			if err := lab.Holds(mnt+path+"/file", "found"); !errors.Is(err, want) {
				t.Errorf("entering %s gave %v, want %v", path, err, want)
			}
			guest.Unmount(t, mnt)
		}

		// With no reserved port to be had, the gateway is as one without the privilege.
		for port := 512; port < 1024; port++ {
			if l, err := net.Listen("tcp", fmt.Sprintf(":%d", port)); err == nil {
				defer l.Close()
			}
		}
		report := wantDiagnosis(t, g, "/shut", 0, map[string]doctor.Kind{"/shut/secure": doctor.Unchecked, "/shut/kerberos": doctor.Unchecked})
		if text := fmt.Sprint(report); !strings.Contains(text, "NFS4ERR_PERM") || !strings.Contains(text, "NFS4ERR_WRONGSEC") {
			t.Errorf("got %s", text)
		}
	})
}

func TestNameWithOnlyIPv6(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		hosts, err := os.ReadFile("/etc/hosts")
		lab.Must(t, err)
		guest.ReplaceFile(t, "/etc/hosts", string(hosts)+guest.FileServerIPv6+" six.test\n", 0o644)
		g := guest.StartGateway(t, lab.GatewayConfig{})
		rig.AddJunction(t, g, "/name", "six.test:/export")
		rig.AddJunction(t, g, "/address", "["+guest.FileServerIPv6+"]:/export")

		report := wantDiagnosis(t, g, "/", 1, map[string]doctor.Kind{"/name": doctor.IPv6Only})
		lab.WantText(t, report.Findings[0].Remedy, `locations-as to "both"`, "as an address")
		mnt := guest.Mount(t, g.Addr(), "/")
		// In this guest, which has no DNS server, the error is ECONNREFUSED.
		if err := lab.Holds(mnt+"/name/file", "found"); !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("entering gave %v", err)
		}
		lab.Must(t, lab.Holds(mnt+"/address/file", "found"))
		guest.Unmount(t, mnt)

		g.Args = []string{"--locations-as", "both"}
		g.Restart(t)
		wantDiagnosis(t, g, "/", 0, nil)
		lab.Must(t, lab.Holds(guest.Mount(t, g.Addr(), "/")+"/name/file", "found"))
	})
}
