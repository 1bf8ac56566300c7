package importer

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

type files = map[string]string

// The forms in which sites write their maps, and copy them to the gateway.
func TestMapsAsSitesHaveThem(t *testing.T) {
	for name, c := range map[string]struct {
		files   files
		sources string
		want    []string
	}{
		"colons in a path": {
			files{"auto.home": "alice fs1.example.test:/export/home:alice\n* fs1.example.test:/export/home:&\n"},
			"auto.home", []string{"/alice -> fs1.example.test:/export/home/alice", "/* -> fs1.example.test:/export/home/&"},
		},
		"a URL": {
			files{"auto.x": "a nfs://fs1.example.test/export/a\n"},
			"auto.x", []string{"/a -> fs1.example.test:/export/a", `warn auto.x:1: "a" is imported as it was meant, but automount on Linux knows no URLs`},
		},
		"a blank after the type": {
			files{"auto.master": `/a file /etc/auto.x
/b file: /etc/auto.x
/c multi file /etc/auto.x -- file /etc/auto.y
`, "auto.x": "x fs1.example.test:/x\n", "auto.y": "y fs1.example.test:/y\n"},
			"auto.master", []string{"/a/x -> fs1.example.test:/x", "/b/x -> fs1.example.test:/x", "/c/x -> fs1.example.test:/x", "/c/y -> fs1.example.test:/y"},
		},
		"a blank after the type in LDIF": {
			files{"dump.ldif": `dn: cn=/home,ou=auto.master,dc=example,dc=test
objectClass: automount
cn: /home
automountInformation: ldap ldap.example.test:ou=auto.home,dc=example,dc=test

dn: cn=alice,ou=auto.home,dc=example,dc=test
objectClass: automount
cn: alice
automountInformation: fs1.example.test:/export/home/alice
`},
			"dump.ldif", []string{"/home/alice -> fs1.example.test:/export/home/alice"},
		},
		"options": {
			files{"auto.x": `a -v3 fs1.example.test:/a
b -proto=udp fs1.example.test:/b
c -sec=krb5p,rsize=8192 fs1.example.test:/c
`},
			"auto.x", []string{"/a -> fs1.example.test:/a -vers=3", "/b -> fs1.example.test:/b -proto=udp", "/c -> fs1.example.test:/c -sec=krb5p,rsize=8192"},
		},
		"automount -m": {
			files{"automount-m.txt": `
autofs dump map information
===========================

global options: none configured

Mount point: /home

source(s):

  instance type(s): file 
  map: /etc/auto.home

  alice | fs1.example.test:/export/home/alice

`},
			"automount-m.txt", []string{"/home/alice -> fs1.example.test:/export/home/alice"},
		},
		"FreeIPA": {
			files{"ipa-tofiles.txt": `/etc/auto.master:
/home	/etc/auto.home
---------------------------
/etc/auto.home:
*	fs1.example.test:/export/home/&

maps not connected to /etc/auto.master:
`},
			"ipa-tofiles.txt", []string{"/home/* -> fs1.example.test:/export/home/&"},
		},
		"NIS beside a file": {
			files{"auto.master": "/home auto.home\n", "auto.home": "guest fs2.example.test:/guest\n+auto.home\n", "ypcat.auto.home": "alice fs1.example.test:/home/alice\n"},
			"auto.master ypcat.auto.home", []string{"/home/guest -> fs2.example.test:/guest", "/home/alice -> fs1.example.test:/home/alice"},
		},
		"NIS with no dump": {
			files{"auto.master": "/home auto.home\n", "auto.home": "guest fs2.example.test:/guest\n+auto.home\n"},
			"auto.master", []string{"/home/guest -> fs2.example.test:/guest", "out auto.home:2: \"+auto.home\": the map includes itself, which automount takes to mean NIS or LDAP; add an LDIF dump, or what `ypcat -k MAP` prints in a file named ypcat.MAP"},
		},
		"pasted LDIF": {
			files{"dump.ldif": `# exported maps
SASL/GSSAPI authentication started
SASL username: admin@EXAMPLE.TEST
dn: cn=/home,ou=auto.master,dc=example,dc=test
objectClass: automount
cn: /home
automountInformation: ldap:ou=auto.home,dc=example,dc=test

dn: cn=alice,ou=auto.home,dc=example,dc=test
objectClass: automount
cn: alice
automountInformation: fs1.example.test:/export/home/alice
`},
			"dump.ldif", []string{"/home/alice -> fs1.example.test:/export/home/alice"},
		},
		"a script without its mode": {
			files{"auto.master": "/net /etc/auto.prog\n", "auto.prog": `#!/bin/sh
key="$1"
for p in /bin /sbin
do
  echo "-ro $key:/"
done
`},
			"auto.master", []string{`out auto.master:1: "/net": it is a program map`},
		},
		"an included wildcard": {
			files{"auto.x": "+auto.site\nbob fs2.example.test:/bob\n", "auto.site": "* fs1.example.test:/home/&\n"},
			"auto.x", []string{"/* -> fs1.example.test:/home/&", "/bob -> fs2.example.test:/bob", `warn auto.x:2: "bob": automount tries the * at auto.site:1 first`},
		},
		"a key that falls to the wildcard": {
			files{"auto.x": "private -fstype=cifs ://nas.example.test/private\n* fs1.example.test:/data/&\n"},
			"auto.x", []string{"/* -> fs1.example.test:/data/&", `out auto.x:1: "private": the file system type "cifs" is not NFS; through the wildcard, the name now leads to fs1.example.test:/data/private`},
		},
		"no host": {
			files{"auto.x": "a (1),fs1.example.test(2):/a\n"},
			"auto.x", []string{`out auto.x:1: "a": "(1),fs1.example.test(2):/a" has a replica without a host`},
		},
		"names that look alike": {
			files{"auto.x": "\"caf\u00e9\" h:/one\n\"cafe\u0301\" h:/two\n"},
			"auto.x", []string{"/caf\u00e9 -> h:/one", "/cafe\u0301 -> h:/two", `warn auto.x:2: "/cafe\u0301" looks the same as "/caf\u00e9" at auto.x:1`},
		},
	} {
		t.Run(name, func(t *testing.T) {
			inFiles(t, c.files)
			got, err := Autofs(AutofsConfig{Sources: strings.Fields(c.sources)})
			wantResult(t, got, err, c.want...)
		})
	}
}

func TestExportsAsSitesHaveThem(t *testing.T) {
	inFiles(t, files{
		"wrapped": "/srv/n/projects/long-name\n\t\t<world>(ro,refer=/x@fs2.example.test)\n/srv/n        \t<world>(fsid=0,ro)\n",
		"data":    "/export *(rw)\n/export/moved *(rw,refer=/moved@fs2.example.test)\n",
	})
	got, err := Exports([]string{"wrapped"}, root)
	wantResult(t, got, err, "/projects/long-name -> fs2.example.test:/x")
	got, err = Exports([]string{"data"}, root)
	wantResult(t, got, err, "/export/moved -> fs2.example.test:/moved", `warn data:1: "/export" lies above a referral, so it becomes a directory of the gateway, through which its own files cannot be reached`)
}

func TestAnotherFormatNamesItsCommand(t *testing.T) {
	sources := files{"fstab": "UUID=0000-0000 / ext4 defaults 0 1\nfs1.example.test:/export/home /home nfs4 defaults 0 0\n", "exports": "/srv/long\n\t\t<world>(ro,refer=/x@h)\n"}
	inFiles(t, sources)
	for name := range sources {
		if _, err := Autofs(AutofsConfig{Sources: []string{name}}); err == nil || !strings.Contains(err.Error(), "`fedgate import "+name+"`") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestMapOutsideTheCopyIsNamed(t *testing.T) {
	own := t.TempDir() + "/auto.misc"
	must(t, os.WriteFile(own, []byte("k own:/x\n"), 0o644))
	inFiles(t, files{"auto.master": "/misc " + own})
	got, err := Autofs(AutofsConfig{Sources: []string{"auto.master"}})
	wantResult(t, got, err, "/misc/k -> own:/x", fmt.Sprintf("warn auto.master:1: this machine's own %q is read", own))

	inFiles(t, files{"auto.master": "/misc /etc/passwd", "passwd": "k copy:/x"})
	got, err = Autofs(AutofsConfig{Sources: []string{"auto.master"}})
	wantResult(t, got, err, "/misc/k -> copy:/x", `warn auto.master:1: "passwd" is read in place of this machine's`)
}

func TestEntryLimit(t *testing.T) {
	text := "# remark\n" + strings.Repeat("k\n", maxMapEntries)
	must(t, checkEntries("m", text))
	inFiles(t, files{"m": text + "k\n"})
	if _, err := Autofs(AutofsConfig{Sources: []string{"m"}}); err == nil || err.Error() != "m: the file has 4000001 entries, and the limit is 4000000" {
		t.Errorf("got %v", err)
	}
}

// Each candidate that a search for a map weighs costs an allocation, which a loaded machine does not change.
func TestWorkGrowsWithTheNumberOfMaps(t *testing.T) {
	work := func(maps int) float64 {
		var dump strings.Builder
		for i := range maps {
			dump.WriteString(ldapEntry("auto.master", fmt.Sprint("/m", i), fmt.Sprint(" auto_m", i)) + ldapEntry(fmt.Sprint("auto.m", i), "k", " h:/x"))
		}
		inFiles(t, files{"dump": dump.String()})
		return testing.AllocsPerRun(1, func() {
			if got, err := Autofs(AutofsConfig{Sources: []string{"dump"}}); err != nil || len(got.Junctions) != maps {
				t.Fatalf("got %v", err)
			}
		})
	}
	if few, many := work(100), work(1000); many > 12*few {
		t.Errorf("ten times the maps take %.0f times the allocations", many/few)
	}
}
