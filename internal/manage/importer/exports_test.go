package importer

import (
	"testing"

	"github.com/fedgate/fedgate/internal/pathname"
)

const sampleExports = `# a comment does not go on \
/srv *(ro,fsid=0)
/srv/plain	*(ro,refer=/vol/a@a1+a2:/t@[2001:db8::5]) # best first
"/srv/a b" *("refer=/x y@h")
/srv/oct\040al *(refer=/x\040y@h)
/srv/hash#tag *(refer=/x#y@h)
/srv/cont/ \
   a(refer=/x@h)\
*(refer=/x@h)
/srv/defaults -ro,refer=/d@h a b(rw) *
/srv/bare -refer=/d@h
/srv/later *(refer=/one@h,refer=/two@10.0.0.1.8.2)
/srv/dir *(ro)
/srv/dir/few 10.0.0.0/8(refer=/x@h)`

func TestExports(t *testing.T) {
	inFiles(t, map[string]string{
		"exports":                 sampleExports,
		"exports.d/x.exports":     "/srv/dropped *(refer=/d@h)\n",
		"exports.d/.y.exports":    "/srv/hidden *(refer=/d@h)\n",
		"exports.d/z.exports~":    "/srv/backup *(refer=/d@h)\n",
		"exports.d/sub.exports/a": "",
	})
	got, err := Exports([]string{"exports", "exports.d"}, root)
	wantResult(t, got, err,
		"/plain -> a1:/vol/a a2:/vol/a [2001:db8::5]:/t",
		"/a b -> h:/x y",
		"/oct al -> h:/x y",
		"/hash#tag -> h:/x#y",
		"/cont -> h:/x",
		"/defaults -> h:/d",
		"/bare -> h:/d",
		"/later -> nfs://10.0.0.1:2050//two",
		"/dir/few -> h:/x",
		"/dropped -> h:/d",
		`warn exports:13: "/srv/dir" lies above a referral`,
		"warn exports:14: the list of clients (10.0.0.0/8) is not carried over")

	got, err = Exports([]string{"exports.d"}, pathname.MustParse("/old"))
	wantResult(t, got, err, "/old/srv/dropped -> h:/d", "warn exports.d: no export here has fsid=0")
}

const badExports = `/srv *(fsid=root)
/srv/differ a(refer=/x@h1) b(refer=/x@h2)
/srv/space a (refer=/x@h)
/srv/port *(refer=/x@h:2050)
/srv/data *(rw)
/srv/copy *(refer=/x@h,replicas=/y@h)
/other *(refer=/x@h)
/srv/j *(refer=/x@h)
/srv/j/below *(refer=/x@h)
/srv/open *(ro, refer=/x@h)
"/srv/quote *(refer=/x@h)
   *(refer=/x@h)
/srv/* *(refer=/x@h)
/srv/caf\351 *(refer=/x@h)
/srv/host *(refer=/x@)
/srv/two a(refer=/x@h1)
/srv/two b(refer=/x@h2)
/srv/blank \ 
  *(refer=/x@h)
`

func TestExportsLeftOut(t *testing.T) {
	inFiles(t, map[string]string{"e": badExports})
	got, err := Exports([]string{"e"}, root)
	wantResult(t, got, err,
		"/j -> h:/x",
		"/blank -> h:/x",
		`out e:2: "/srv/differ": different clients have different targets`,
		`out e:3: "/srv/space": the client "a" has no refer=`,
		`out e:4: "/srv/port": "2050" in refer= is not of the form /path@host`,
		`out e:5: "/srv/data" has no refer=`,
		`out e:6: "/srv/copy" has replicas=`,
		`out e:7: "/other": it is outside the fsid=0 export`,
		`out e:9: "/j/below" is a mount under the mount "/j"`,
		`out e:10: "*(ro," is not of the form client(options)`,
		"out e:11: a double quote is not closed",
		`out e:12: "*(refer=/x@h)" is not an absolute path`,
		`out e:13: the name of "/*" is reserved`,
		`out e:14: bad character: "caf\xe9" is not UTF-8`,
		`out e:15: "/srv/host": bad host`,
		`out e:16: "/srv/two": different clients have different targets`,
		"warn e:18: the blanks after the backslash")
}

func FuzzExports(f *testing.F) {
	f.Add(sampleExports)
	f.Add(badExports)
	f.Fuzz(func(t *testing.T, text string) {
		r := newExportsReader(root)
		r.read("f", text)
		checkResult(t, r.convert())
	})
}
