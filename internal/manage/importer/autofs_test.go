package importer

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/pathname"
)

const sampleMap = `# a comment goes on \
swallowed h:/x
plain	h:/vol/&   # remark
"a b" h:"/x y"
c\ d -fstype=nfs4,rw \
     h:/x\ y/\&/"&$X"
joined h:/a\
b
weights a(5),b(1), c(5):/w d(1):/other e:/first
equals a,b:/e [2001:db8::1]:/e
vars $SERVER:/${ARCH}/x$
port -port=2050 h:/p
proj /src h:/src /data/x -ro h:/data
* h:/home/&/&.d
last &:/
`

func TestSunMap(t *testing.T) {
	inFiles(t, map[string]string{"m": sampleMap})
	got, err := Autofs(AutofsConfig{Sources: []string{"m"}, Under: pathname.MustParse("/u"), Variables: map[string]string{"SERVER": "s", "ARCH": "arm"}})
	wantResult(t, got, err,
		"/u/plain -> h:/vol/plain",
		"/u/a b -> h:/x y",
		"/u/c d -> h:/x y/&/&$X -rw,vers=4",
		"/u/joined -> h:/ab",
		"/u/weights -> e:/first b:/w d:/other (read-order = 1, write-order = 1) a:/w (read-order = 2, write-order = 2) c:/w (read-order = 2, write-order = 2)",
		"/u/equals -> a:/e b:/e [2001:db8::1]:/e; spread = true",
		"/u/vars -> s:/arm/x$",
		"/u/port -> nfs://h:2050//p",
		"/u/proj/src -> h:/src",
		"/u/proj/data/x -> h:/data -ro",
		"/u/last -> last:/",
		"/u/* -> h:/home/&/&.d",
		`warn m:9: "weights" is imported as it was meant, but automount ignores it, since a blank follows a comma`)
}

func TestSunEntriesLeftOut(t *testing.T) {
	for text, want := range map[string][]string{
		"k -ro,nosuid,vers=3 h:/x":           {"/k -> h:/x -ro,nosuid,vers=3"},
		"k h:/x\nk h:/y":                     {"/k -> h:/x", `out m:2: "k": the key is already defined at m:1`},
		"k / h:/x /sub h:/y":                 {"/k -> h:/x", `out m:1: "/k/sub" is a mount under the mount "/k"`},
		"k h:/x /sub h:/y":                   {"/k -> h:/x", `out m:1: "/k/sub" is a mount under the mount "/k"`},
		"k /a h:/x /b":                       {"/k/a -> h:/x", `out m:1: "k", offset "/b": it has no location`},
		"k h:/x\u00a0":                       {"/k -> h:/x\u00a0", `warn m:1: the name "x\u00a0" is taken as it stands`},
		"k -fstype=cifs ://h/x":              {`out m:1: "k": the file system type "cifs" is not NFS`},
		"k :/dev/sr0":                        {`out m:1: "k": ":/dev/sr0" is a device`},
		"k h:/$OSNAME":                       {`out m:1: "k": the variable "OSNAME" has no value`},
		"k h:/${X":                           {`out m:1: "k": a ${ is not closed`},
		`k h:/a\040b`:                        {`out m:1: "k": autofs has no octal escapes`},
		`k h:"/x`:                            {`out m:1: "k": a double quote is not closed`},
		"k h:x":                              {`out m:1: "k": "h:x" is not of the form host:/path`},
		"k h(a):/x":                          {`out m:1: "k": the weight in "h(a)"`},
		"k h(1:/x":                           {`out m:1: "k": the weight in "h(1"`},
		"k h:/${dollar}x":                    {"/k -> h:/$x"},
		"k h:/share$/x":                      {"/k -> h:/share$/x", `warn m:1: "k" is imported as it was meant, but automount drops a $`},
		`k h:/a\\b`:                          {`/k -> h:/a\b`, `warn m:1: "k" is imported as it was meant, but automount may misread`},
		"k [::1](2):/x":                      {"/k -> [::1]:/x", `warn m:1: "k" is imported as it was meant, but automount misreads an IPv6`},
		"# 5\" \\\nk h:/x":                   {"/k -> h:/x"},
		"k a:/x, b:/y":                       {"/k -> a:/x, b:/y; spread = true"},
		"k h:/x -ro":                         {`out m:1: "k": the options "-ro" come after`},
		"k -port=x h:/x":                     {`out m:1: "k": the port "x"`},
		"k":                                  {`out m:1: "k": the entry has no location`},
		".. h:/x":                            {`out m:1: bad name: ".."`},
		"*x h:/x":                            {`out m:1: "*x": autofs has no patterns`},
		"* &:/home":                          {`out m:1: "*": "&:/home" has & in its host`},
		`* h:/R\&D/&`:                        {`out m:1: "*": "h:/R&D/&" has an & that is only text`},
		"* /a h:/&":                          {`out m:1: "*", offset "/a": a wildcard junction has no mounts below it`},
		"k h:/x\n+m":                         {"/k -> h:/x", `out m:2: "+m": the map includes itself`},
		"k /a h:/x\n  /b h:/y":               {`out m:1: "k": the next line is indented`, "out m:2: the line is indented"},
		"  a h:/x\n  b h:/y":                 {"/a -> h:/x", "/b -> h:/y", `warn m:1: "a" is imported as it was meant`, `warn m:2: "b" is imported as it was meant`},
		"k /a h:/x \\\n#/b h:/y \\\n/c h:/z": {"out m:1: a comment inside the entry"},
		"k h:/x\n/abs h:/y":                  {"/k -> h:/x", `out m:2: "/abs": the keys of an indirect map are single names`},
		"/d/k h:/x\nrel h:/y":                {"/d/k -> h:/x", `out m:2: "rel": the keys of a direct map are absolute paths`},
	} {
		t.Run(text, func(t *testing.T) {
			inFiles(t, map[string]string{"m": text})
			got, err := Autofs(AutofsConfig{Sources: []string{"m"}})
			wantResult(t, got, err, want...)
		})
	}
}

const sampleMaster = `/home /etc/fedgate-test.home -nosuid --timeout 60 --ghost -t5 -DSITE=north
/home auto.b
/b/ file,sun:auto.b -D SITE=south
/- auto.direct
/- yp:auto.direct2
/off -null
/off auto.b
/multi multi:auto.b -DSITE=m -- auto.c
/net -hosts
/run auto.run
/run2 program:auto.b
/amd file,amd:auto.b
/nis auto.elsewhere
+dir:/etc/fedgate-test.d
+dir:/etc/fedgate-test.missing
+auto.master
`

func TestMasterMap(t *testing.T) {
	inFiles(t, map[string]string{
		"auto.master":               sampleMaster,
		"fedgate-test.home":         "ann h:/$SITE/&\n+auto.c\nsub -fstype=autofs,-DSITE=lost,-DOWN=& auto.sub\n",
		"auto.sub":                  "b h:/$SITE/$OWN\n",
		"auto.b":                    "b h:/$SITE\n",
		"auto.c":                    "c h:/c\n",
		"auto.direct":               "/d/one/ h:/1\n/home/ann/x h:/x\n",
		"auto.direct2":              "/d/two h:&\n",
		"auto.run*":                 "#!/bin/sh\ntouch ran\n",
		"fedgate-test.d/x.autofs":   "/dropped auto.c\n",
		"fedgate-test.d/.y.autofs":  "/hidden auto.c\n",
		"fedgate-test.d/z.disabled": "/disabled auto.c\n",
	})
	got, err := Autofs(AutofsConfig{Sources: []string{"auto.master"}, Variables: map[string]string{"SITE": "everywhere"}})
	wantResult(t, got, err,
		"/home/ann -> h:/north/ann -nosuid",
		"/home/c -> h:/c -nosuid",
		"/home/sub/b -> h:/north/sub -nosuid",
		"/b/b -> h:/south",
		"/d/one -> h:/1",
		"/d/two -> h:/d/two",
		"/multi/b -> h:/m",
		"/multi/c -> h:/c",
		"/dropped/c -> h:/c",
		`out auto.direct:2: "/home/ann/x" is a mount under the mount "/home/ann"`,
		`out auto.master:2: "/home": the mount point is already defined at auto.master:1`,
		`warn auto.master:3: "/b/" is imported as it was meant, but automount does not define`,
		`warn auto.master:7: "/off" is not imported`,
		`out auto.master:9: "/net": -hosts`,
		`out auto.master:10: "/run": it is a program map`,
		`out auto.master:11: "/run2": it is a program map`,
		`out auto.master:12: "/amd": maps of the format "amd"`,
		`out auto.master:13: "/nis": the map "auto.elsewhere" is not here`,
		`warn auto.master:15: the directory "/etc/fedgate-test.missing" does not exist`,
		`warn auto.master:16: "+auto.master" is not looked up`)
	if _, err := Autofs(AutofsConfig{Sources: []string{"auto.run"}}); err == nil {
		t.Error("a program map was taken as the source")
	}
	if _, err := os.Stat("ran"); err == nil {
		t.Error("a program map was run")
	}
}

func TestOptionsCombine(t *testing.T) {
	for settings, want := range map[string][]string{
		"": {"/m/a -> h:/a -ro", "/m/b -> h:/b -rw,soft", "/m/c -> h:/c -proto=tcp", "/m/d -> h:/d -ro,soft",
			`warn map:3: the options are "proto=tcp" and not "ro,proto=tcp"`},
		"append_options = no": {"/m/a -> h:/a -ro", "/m/b -> h:/b -rw,soft", "/m/c -> h:/c -proto=tcp", "/m/d -> h:/d -soft"},
	} {
		inFiles(t, files{"autofs.conf": settings, "master": "/m map -ro --timeout=5", "map": "a h:/a\nb -rw,soft h:/b\nc -proto=tcp h:/c\nd -soft h:/d"})
		got, err := Autofs(AutofsConfig{Sources: []string{"master"}})
		wantResult(t, got, err, want...)
	}
}

func TestUnreadableMapStopsTheImport(t *testing.T) {
	inFiles(t, map[string]string{"master": "/a a\n/b b\n", "a": "k h:/x\n", "b": "\ncaf\xe9 h:/x\n"})
	if _, err := Autofs(AutofsConfig{Sources: []string{"master"}}); err == nil || !strings.HasPrefix(err.Error(), "b:2: the encoding") {
		t.Errorf("got %v", err)
	}
}

func TestMapDepth(t *testing.T) {
	for depth, ok := range map[int]bool{maxMapDepth: true, maxMapDepth + 1: false} {
		files := map[string]string{fmt.Sprint(depth): "/a -hosts"}
		for i := 1; i < depth; i++ {
			files[fmt.Sprint(i)] = fmt.Sprint("+", i+1)
		}
		inFiles(t, files)
		if _, err := Autofs(AutofsConfig{Sources: []string{"1"}}); (err == nil) != ok {
			t.Errorf("depth %d: %v", depth, err)
		}
	}
}

// fuzzMaps keeps the reader from the machine's files, whatever the input names.
func fuzzMaps(t *testing.T, parse func(*autofsReader) *autofsMap) {
	r := newAutofsReader(root)
	r.maps.stat = func(string) (os.FileInfo, error) { return nil, os.ErrNotExist }
	if first := parse(r); first != nil {
		if result, err := r.convert(first, map[string]string{"ARCH": "a"}); err == nil {
			checkResult(t, result)
		}
	}
}

func FuzzMap(f *testing.F) {
	f.Add(sampleMap)
	f.Add(sampleMaster)
	f.Fuzz(func(t *testing.T, text string) {
		fuzzMaps(t, func(r *autofsReader) *autofsMap {
			r.maps.addDumped(r.parseLDAPMaps("dump", sampleLDIF)...)
			return r.parseMap("f", text)
		})
	})
}
