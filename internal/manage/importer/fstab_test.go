package importer

import (
	"fmt"
	"testing"

	"github.com/fedgate/fedgate/internal/pathname"
)

const sampleFstab = `# <file system> <mount point> <type> <options> <dump> <pass>
UUID=0000-0000 / ext4 defaults 0 1
h:/export/home /home nfs4 defaults 0 0
  h:/a\040b	/data/a\040b/	nfs	ro,nosuid,nodev,_netdev,nofail,bg,x-systemd.automount  0 0 # remark
[2001:db8::1]:/old /old nfs nfsvers=3,port=2050
h:/short /short nfs
h:/cd /cd nfs user,noauto 0 0
h:/again /home nfs defaults 0 0
h:/below /home/below nfs defaults 0 0
h:/blank /blank nfs ro, soft 0 0
h:/a b /two nfs ro 0 0
u@h:/x /ssh fuse.sshfs defaults 0 0
h:/root / nfs defaults 0 0
//h/share /smb cifs guest 0 0
`

func TestFstab(t *testing.T) {
	inFiles(t, files{"fstab": sampleFstab})
	got, err := Fstab("fstab", root)
	wantResult(t, got, err,
		"/home -> h:/export/home -vers=4",
		"/data/a b -> h:/a b -ro,nosuid,nodev",
		"/old -> nfs://[2001:db8::1]:2050//old -vers=3",
		"/short -> h:/short",
		"/cd -> h:/cd -nosuid,nodev,noexec",
		"warn fstab:7: imported without one option",
		`out fstab:8: "/home" is already defined at fstab:3`,
		`out fstab:9: "/home/below" is a mount under the mount "/home"`,
		`out fstab:10: "h:/blank": the line is not of the form`,
		`out fstab:11: "h:/a": the line is not of the form`,
		`warn fstab:12: "u@h:/x" is not imported, since its type is "fuse.sshfs"`,
		"out fstab:13: the root cannot be a junction")
}

// With --under, a client keeps its own mount points.
func TestFstabUnder(t *testing.T) {
	inFiles(t, files{"fstab": "h:/a /a nfs nodev\n"})
	got, err := Fstab("fstab", pathname.MustParse("/site"))
	wantResult(t, got, err, "/site/a -> h:/a -nodev")
	if mounts := fmt.Sprint(got.Mounts); mounts != "[{/a /site/a suid}]" {
		t.Errorf("the mounts are %s", mounts)
	}
}

func FuzzFstab(f *testing.F) {
	f.Add(sampleFstab)
	f.Fuzz(func(t *testing.T, text string) { checkResult(t, newCollector(root).readFstab("f", text)) })
}
