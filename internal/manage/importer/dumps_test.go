package importer

import (
	"os"
	"testing"
)

const sampleAutomountDump = `root@client:~# automount -m

autofs dump map information
===========================

global options: soft
global options will be appended to map entries

Mount point: /home

source(s):

  instance type(s): sss 
  map: auto.home
  arguments: nosuid -DSITE=north

  * | h:/$SITE/&
  a b | -ro h:"/a b"
  sub | -fstype=autofs file:/etc/fedgate-test.sub


Mount point: /-

source(s):

  instance type(s): file 
  map: /etc/auto.direct

  /tools | a,b:/tools

  instance type(s): file 
  map: /etc/auto.empty

  no keys found in map


Mount point: /net

source(s):

  type: hosts
  map: (null)

  no keys found in map


Mount point: /smb

source(s):

  instance type(s): program 
  map: /etc/auto.smb

  no keys found in map


Mount point: /gone

source(s):
  failed to read map
`

func TestAutomountDump(t *testing.T) {
	inFiles(t, files{"dump": sampleAutomountDump})
	got, err := Autofs(AutofsConfig{Sources: []string{"dump"}})
	wantResult(t, got, err,
		"/home/a b -> h:/a b -ro,nosuid,soft",
		"/home/* -> h:/north/& -nosuid,soft",
		"/tools -> a:/tools b:/tools; spread = true -soft",
		`out dump:19: "sub": the map "file:/etc/fedgate-test.sub" is not here`,
		`warn dump:31: "/-": the dump has no keys for this map`,
		`out dump:41: "/net": -hosts`,
		`out dump:51: "/smb": it is a program map`,
		`out dump:60: "/gone": automount could not read the map`)

	// automount dumps no nested map, so that is looked for beside the dump.
	must(t, os.WriteFile("fedgate-test.sub", []byte("k h:/k\n"), 0o644))
	got, err = Autofs(AutofsConfig{Sources: []string{"dump"}})
	if must(t, err); len(got.Junctions) != 4 || got.Junctions[1].Path.String() != "/home/sub/k" {
		t.Errorf("got %v", got.Junctions)
	}
}

const sampleIPADump = `/etc/auto.master:
/-	/etc/auto.direct
/share	/etc/auto.share -nosuid
/net	-hosts
---------------------------
/etc/auto.direct:
/tools	-ro h:/tools
---------------------------
/etc/auto.share -nosuid:
a b	h:/&
man	-fstype=autofs ldap:auto.man

maps not connected to /etc/auto.master:
---------------------------
/etc/auto.man:
one	-soft h:/man/1
---------------------------
/etc/auto.unused:
k	h:/k
`

func TestIPADump(t *testing.T) {
	inFiles(t, files{"dump": sampleIPADump, "auto.direct": "/not-this h:/x\n"})
	got, err := Autofs(AutofsConfig{Sources: []string{"dump"}})
	wantResult(t, got, err,
		"/tools -> h:/tools -ro",
		"/share/a b -> h:/a b -nosuid",
		"/share/man/one -> h:/man/1 -nosuid,soft",
		`out dump:4: "/net": -hosts`,
		`warn dump:18: the map "auto.unused" is not imported`)
}

func FuzzDumps(f *testing.F) {
	f.Add(sampleAutomountDump)
	f.Add(sampleIPADump)
	f.Fuzz(func(t *testing.T, text string) {
		fuzzMaps(t, func(r *autofsReader) *autofsMap {
			first, _ := r.maps.parseFirst("dump", text)
			return first
		})
	})
}
