//go:build linux

package manual

import (
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/site"
)

func TestDelegation(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		p, gw := readPage(t, "docs/tasks/delegation.md"), site.New(t).GatewayMachine(t, "gw.example.com")
		gw.Write(t, "/etc/fedgate/fedgate.toml", "probe-interval = '0s'\ndns-server = '127.0.0.1:1'\n")
		gw.Run(t, "install -d -o fedgate /run/fedgate") // as the unit does
		gw.Serve(t)
		// Debian's users: backup is 34, and daemon is 1.
		const member, outsider, claim = "setpriv --reuid 34 --regid 34 --groups staff ", "setpriv --reuid 34 --regid 34 --clear-groups ", "echo 1 > /proc/self/loginuid\n"
		gw.Run(t, claim+"export SUDO_USER=games\n"+p.section(t, "Give a group its subtree").script(t))
		gw.Write(t, "/run/work", p.section(t, "Work as a delegate").script(t))
		lab.WantText(t, gw.Run(t, claim+member+"sh -e /run/work"), "group:staff", "fs1.example.com:/export/data")
		gw.WantFailure(t, member+"fedgate --state /var/lib/fedgate ls /proj", `takes the role read on "/proj"`)
		gw.WantFailure(t, outsider+"fedgate ls /proj/physics", "which user:backup has nowhere")
		lab.WantText(t, gw.Run(t, "curl -s --unix-socket /run/fedgate/control.sock http://fedgate/debug/pprof/cmdline"), "no route")

		// Root's latest change is not that of another person who used sudo.
		gw.WantFailure(t, "fedgate undo", "no whole change by user:root")
		lab.WantMatches(t, gw.Run(t, p.section(t, "See who did what, and take it away").script(t)),
			`user:backup as uid 34 on \S+: junction add`, `user:daemon as uid 0 on \S+: grant add`)
		gw.WantFailure(t, member+"fedgate ls /proj/physics", "not allowed")
		lab.WantText(t, gw.Run(t, "cat /var/lib/fedgate/audit.log"), `"who":"uid 0","person":"user:daemon"`, `"refused","via":"control","who":"uid 34","person":"user:backup"`)
	}, "setpriv", "ip", "curl")
}
