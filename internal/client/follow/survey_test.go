package follow

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/client/mounter"
	"github.com/fedgate/fedgate/internal/fedfs"
)

// surveyOf reads tables, of which the first is the follower's own. A line is an ID, the parent's, a mount point,
// a source or a type, and perhaps "ro" or peer groups. Each server has one superblock, and
// the helper has mounted those of fs3.
func surveyOf(tables ...string) *survey {
	s := newSurvey(func(m *mountinfo.Info) (mounter.Mounted, bool) {
		source, _ := lookup.ParseSource("gw1,gw2:/recorded")
		location, _ := fedfs.ParseLocation(m.Source)
		return mounter.Mounted{Source: source, Attempt: mounter.Attempt{Location: location}}, strings.HasPrefix(m.Source, "fs3:")
	})
	for i, text := range tables {
		t := table{namespace: strconv.Itoa(i), own: i == 0, owner: process{root: "/"}}
		for line := range strings.SplitSeq(text, ";") {
			f := strings.Fields(line)
			m := &mountinfo.Info{Mountpoint: f[2], Source: f[3], FSType: f[3], Options: "rw", Optional: strings.Join(f[4:], " ")}
			m.ID, _ = strconv.Atoi(f[0])
			m.Parent, _ = strconv.Atoi(f[1])
			if host, _, ok := strings.Cut(f[3], ":"); ok {
				m.Minor = slices.Index([]string{"", "gw", "fs1", "fs2", "fs3"}, host)
				m.FSType, m.VFSOptions = "nfs4", fmt.Sprint("rw,vers=4.2,sec=krb5,addr=127.0.0.", m.Minor)
			}
			if m.Optional == "ro" {
				m.Options = "ro"
			}
			t.mounts = append(t.mounts, m)
		}
		s.add(t)
	}
	return s
}

func TestWhatMayBeDetached(t *testing.T) {
	const (
		host     = "1 0 / ext4; 2 1 /proj gw:/top shared:1; 3 2 /proj/a fs1:/x shared:2"
		junction = "3 /top/a fs1:/x movable"
		autofs   = "1 0 / ext4; 2 1 /auto autofs; 3 2 /auto/a fs3:/x shared:2"
		recorded = "3 /recorded fs3:/x movable"
	)
	for name, c := range map[string]struct{ tables, want string }{
		"a referral":               {host, junction},
		"read-only":                {"2 1 / gw:/; 3 2 /a fs1:/ ro", "3 /a fs1:/ movable ro"},
		"no gateway":               {"1 0 / ext4; 2 1 /mnt fs1:/x; 3 2 /mnt/y fs1:/x/y; 4 1 /auto autofs; 5 4 /auto/a fs2:/x", ""},
		"a further file system":    {host + "; 4 3 /proj/a/b fs1:/x/b", junction + ", 4 /top/a fs1:/x led"},
		"a local mount in it":      {host + "; 4 3 /proj/a/b fs1:/x/b; 5 4 /proj/a/b/c tmpfs", "3 /top/a fs1:/x something, 4 /top/a fs1:/x led"},
		"a mount on it":            {host + "; 4 3 /proj/a tmpfs", "3 /top/a fs1:/x something"},
		"a mount above it":         {host + "; 4 2 /proj tmpfs", "3 /top/a fs1:/x another"},
		"a mount far above it":     {"1 0 / ext4; 2 1 /n/proj gw:/top; 3 2 /n/proj/a fs1:/x; 4 1 /n tmpfs", "3 /top/a fs1:/x another"},
		"a pile":                   {host + "; 4 3 /proj/a fs2:/x", "3 /top/a fs1:/x something, 4 /top/a fs2:/x it"},
		"a container's bind":       {host + "|11 10 / overlay; 12 11 /data fs1:/x/sub; 13 11 /other fs1:/xy", junction + ", 12 /top/a fs1:/x it"},
		"a private copy":           {host + "|12 11 /proj gw:/top; 13 12 /proj/a fs1:/x", junction + ", 13 /top/a fs1:/x movable"},
		"a slave copy":             {host + "|12 11 /proj gw:/top master:1; 13 12 /proj/a fs1:/x master:2", junction + ", 13 /top/a fs1:/x led"},
		"autofs":                   {autofs, recorded},
		"fstab":                    {"1 0 / ext4; 3 1 /srv fs3:/x", "3 /recorded fs3:/x it"},
		"a private copy of autofs": {autofs + "|12 11 /auto autofs; 13 12 /auto/a fs3:/x", recorded + ", 13 /recorded fs3:/x it"},
		"a slave copy of autofs":   {autofs + "|12 11 /auto autofs; 13 12 /auto/a fs3:/x master:2", recorded + ", 13 /recorded fs3:/x led"},
		"a torn table":             {"2 3 /a/a fs1:/a; 3 2 /a/a fs1:/a; 4 4 /b fs1:/b", ""},
	} {
		var got []string
		for _, m := range surveyOf(strings.Split(c.tables, "|")...).mounts(nil) {
			state, _, _ := strings.Cut(m.obstacle, " ")
			if m.led {
				state = "led"
			}
			got = append(got, fmt.Sprint(m.ID, " ", m.Path, " ", m.Location, " ", cmp.Or(state, "movable"), map[bool]string{true: " ro"}[m.ReadOnly]))
		}
		if got := strings.Join(got, ", "); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestTheWayToAGateway(t *testing.T) {
	mounts := surveyOf("2 1 /proj gw:/top; 3 2 /proj/a fs1:/x; 4 1 /auto autofs; 5 4 /auto/a fs3:/x").mounts(nil)
	if got, want := fmt.Sprint(mounts[0].Gateway, mounts[1].Gateway), "{gw:/ 127.0.0.1 sec=krb5} {gw1,gw2:/ invalid IP }"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
