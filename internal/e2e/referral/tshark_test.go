//go:build linux

package referral

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

// TestTshark has tshark decode all that the gateway says to the Linux client, from
// mount to unmount.
func TestTshark(t *testing.T) {
	shared := guest.SharedDir(t)
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/a/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		rig.AddJunction(t, g, "/proj/a", guest.OnFiles("/export/a"), guest.FileServerName+":/mirror")
		g.Run(t, "mkdir", "/proj/plain")

		guest.EachVersion(t, func(t *testing.T, version string) {
			proxy := startCapture(t, guest.NewAddress(t)+":2049", g.Addr())
			mnt := guest.Mount(t, proxy.addr(), "/", "vers="+version, "trunkdiscovery")
			lab.Must(t, lab.Lists(mnt+"/proj", "a", "plain"))
			lab.Must(t, lab.Absent(mnt+"/proj/none"))
			lab.Run(t, "df", mnt)
			lab.Must(t, lab.Holds(mnt+"/proj/a/file", "found"))
			guest.Unmount(t, mnt)
			proxy.save(t, shared+"/"+version+".pcap")
		})
	}, "tshark")
	if guest.Inside() {
		return
	}

	for _, version := range guest.Versions() {
		t.Run(version+" decoded", func(t *testing.T) { checkCapture(t, shared+"/"+version+".pcap", version) })
	}
}

func checkCapture(t *testing.T, pcap, version string) {
	packets := decode(t, pcap)
	var replies []packet
	calls := 0
	for _, p := range packets {
		if p["_ws.malformed"] != "" || p["_ws.expert.message"] != "" {
			t.Errorf("tshark objects to %v", p)
		}
		calls += strings.Count(p["rpc.msgtyp"], "0")
		if p["rpc.msgtyp"] == "1" {
			replies = append(replies, p)
		}
	}
	if len(replies) != calls {
		t.Errorf("%d replies to %d calls", len(replies), calls)
	}

	sequence, setUp := "53,", []packet{{"nfs.opcode": "42"}, {"nfs.opcode": "43"}, {"nfs.opcode": "53,58"}}
	if version == "4.0" {
		sequence, setUp = "", []packet{{"nfs.opcode": "35"}, {"nfs.opcode": "36"}}
	}
	for _, want := range append(setUp,
		// PUTFH and LOOKUP succeed, and GETFH gives NFS4ERR_MOVED.
		packet{"nfs.opcode": sequence + "22,15,10", "nfs.nfsstat4": "10019," + strings.Repeat("0,", 2+len(sequence)/3) + "10019"},
		// GETATTR gives fs_root, then each location's server and rootpath.
		packet{
			"nfs.opcode":             sequence + "22,15,9",
			"nfs.pathname.component": "proj,a,export,a,mirror",
			"nfs.server":             guest.FileServerIPv4 + "," + guest.FileServerName,
		},
		packet{"nfs.opcode": sequence + "22,26", "nfs.entry_name": "a,plain"},
	) {
		if !slices.ContainsFunc(replies, want.matches) {
			t.Errorf("no reply has %v", want)
		}
	}
	if t.Failed() {
		t.Logf("replies: %s", strings.ReplaceAll(fmt.Sprint(replies), "map[", "\n["))
	}
}

// packet maps tshark's field names to their values, which commas separate.
type packet map[string]string

func (want packet) matches(got packet) bool {
	for field, value := range want {
		if got[field] != value {
			return false
		}
	}
	return true
}

func decode(t *testing.T, pcap string) []packet {
	t.Helper()
	fields := []string{
		"frame.number", "_ws.malformed", "_ws.expert.message", "rpc.msgtyp",
		"nfs.opcode", "nfs.nfsstat4", "nfs.pathname.component", "nfs.server", "nfs.entry_name",
	}
	cmd := lab.Command("tshark", "-n", "-r", pcap, "-d", "tcp.port==2049,rpc", "-T", "fields")
	cmd.Env = append(os.Environ(), "WIRESHARK_CONFIG_DIR="+t.TempDir())
	for _, field := range fields {
		cmd.Args = append(cmd.Args, "-e", field)
	}
	var packets []packet
	for _, line := range lab.Lines(lab.Output(t, cmd)) {
		p := make(packet)
		for i, value := range strings.Split(line, "\t") {
			if value != "" {
				p[fields[i]] = value
			}
		}
		packets = append(packets, p)
	}
	return packets
}
