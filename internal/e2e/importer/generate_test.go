//go:build linux

package importer

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// mountTop holds every mount point of a generated site.
const mountTop = "/run/site"

// site is a set of maps that a seed gives.
type site struct {
	*rand.Rand
	dir   string
	files map[string]string
	// wild allows what automount or the import is known not to take.
	wild   bool
	serial int
	probes []*probe
}

// probe is a path to enter.
type probe struct {
	path string
	// excuses holds the lines at which a finding would explain a difference.
	excuses []manifest.Source
	// text is the entry with the line before it.
	text string
	wild bool
}

func (p *probe) String() string {
	return fmt.Sprintf("%q at %s\nentry:     %q", p.path, p.excuses[0], p.text)
}

func (s *site) oneIn(n int) bool { return s.IntN(n) == 0 }

// pick returns one of the forms. Those after "|" are for wild maps, and rare there.
func (s *site) pick(forms ...string) string {
	if i := slices.Index(forms, "|"); i >= 0 && s.wild && s.oneIn(7) {
		forms = forms[i+1:]
	} else if i >= 0 {
		forms = forms[:i]
	}
	return forms[s.IntN(len(forms))]
}

func (s *site) name(prefix string) string {
	s.serial++
	return fmt.Sprint(prefix, s.serial)
}

// write appends text to a file, and returns its lines.
func (s *site) write(file, text string) (lines []manifest.Source) {
	first := strings.Count(s.files[file], "\n") + 1
	s.files[file] += text
	for i := range strings.Count(text, "\n") {
		lines = append(lines, manifest.Source{File: s.dir + "/" + file, Line: first + i})
	}
	return lines
}

func (s *site) gap() string {
	return s.pick(" ", " ", " ", "\t", "  \t ", " \\\n\t", "\t\\\n", "|", " \\ \n ", "\n\t", " \\\n\\\n ", "\v", " \f")
}

func (s *site) filler() string {
	return s.pick("", "", "", "", "", "\n", "# remark\n", "#\n", "# old h:/x \\\n  more\n", "\n\n  ", "\n \t\n", "# it's \"so\"\n",
		"|", "  # remark\n", " \n", "  ", "\t", "# remark\n\t", "# 5\" disk\n", "# 5\" disk \\\n", "lonely\n", "lonely \n", "*\n", "\\# remark\n")
}

func (s *site) options() string {
	var list []string
	for range 1 + s.IntN(3) {
		list = append(list, s.pick("ro", "rw", "ro", "nosuid", "suid", "nodev", "dev", "noexec", "hard", "soft", "intr", "noatime", "nolock", "bg",
			"rsize=8192", "wsize=32768", "timeo=14", "actimeo=3", "sec=krb5p", "sec=krb5:sys", "proto=tcp", "tcp", "port=2050", "vers=3", "nfsvers=4.1",
			"vers=4", "v3", "fstype=nfs4", "fstype=nfs", "nobrowse", "browse", "nobind", "defaults", "noacl", "retrans=2",
			"|", "nosiud", "grpid", "user", "quota", "fstype=cifs", "", "-ro", "RO", "rsize=8k", "port=0", "timeo", "x-a.b=1", "vers=$V", `"ro"`, "sec=&"))
	}
	return strings.Join(list, ",")
}

func (s *site) host() string {
	return s.pick("fs1.test", "fs2.test", "FS3.Test", "fs_4", "5fs", "127.0.9.1", "127.0.9.2", "$SERVER", "${SERVER}", "fs1.test(2)", "fs2.test(0)", "127.0.9.3(10)",
		"|", "", "(1)", "fs1.test(x)", "fs1.test(1", "fs1.test()", "fs1.test(-1)", "fs1.test(1)x", "user@fs1.test", "fs1.test:2050", `"fs1.test"`, `f\s1.test`, "&", "$NONE", "[fs1.test]", "[127.0.9.1]",
		"fś1.test", "::1", "127.0.9.1.8.1")
}

func (s *site) location() string {
	text := s.host()
	for s.oneIn(5) {
		text += s.pick(",", "|", ", ", ",,", ",\\\n", " ") + s.host()
	}
	if s.oneIn(12) {
		text = s.pick("", text+",", "|", "[fd00::9],") + "[fd00::9]" + s.pick("", "|", "(1)")
	}
	text += s.pick(":/", "|", ":", "://", `:"/"`, `\:/`, " :/", ": /", "/")
	for range 1 + s.IntN(3) {
		text += s.pick("export", "vol", "&", "&.d", "a-b_c", "$SERVER", "${V}x", "x#y", "é", "a,b", "a(1)", "u@h", "100%", "a=b", "~x", "it's", "a\\\nb",
			"|", `a\ b`, `"a b"`, `"&$V"`, `\&`, `\$V`, `a\:b`, `"a:b"`, "x$", "$.", "$NONE", "${V", "${}", "$$", `a\\b`, `"a\b"`, `a\"b`, `a\ \ b`, `"a`, "\"a\\\nb\"", `a\040b`, "..", ".", "a b",
			`"a:"`, `"a "`, `a\ `, `"a #b"`, `"a -b"`, `"a /b"`, "${dollar}", "\u00a0", `""`)
		text += s.pick("/", "/", "/", ":", "|", "//", ":/", ",fs2.test:/")
	}
	text = text[:len(text)-1] + s.pick("", "", "", "/")
	return s.pick(text, "|", `"`+text+`"`, "nfs://fs1.test/export", ":/dev/sr0", "/local", "://fs1.test/share", "fs1.test:", text+",")
}

func (s *site) mount() (text string) {
	for s.oneIn(3) {
		text += "-" + s.options() + s.gap()
	}
	for text += s.location(); s.oneIn(6); {
		text += s.gap() + s.location()
	}
	return text
}

// key returns a key as it is written, and the name that it means.
func (s *site) key() (written, name string) {
	form := s.pick("k@", "k@", "k@", "K.x-@", "@", "k#@", "k&@", "k$V@", "k:@", "-k@", "k*@", `"k @"`, `k\ @`, `"é@"`,
		"|", "é@", "*k@", `"*k@"`, `"+k@"`, `"#k@"`, `\k@`, `k\\@`, `k\"@`, `k\ \ @`, `k" "@`, "k@/", `"k@ "`, `k@\ `)
	written = strings.Replace(form, "@", s.name(""), 1)
	return written, strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\`, "", `"`, "", "/", "").Replace(written)
}

// entry writes one entry. The probes are at path, and at its offsets.
func (s *site) entry(file, key, path string, excuses []manifest.Source) []manifest.Source {
	text, offsets := "", []string{""}
	if s.oneIn(3) {
		text = "-" + s.options() + s.gap()
	}
	if key == "*" || !s.oneIn(6) {
		text += s.mount()
	} else {
		offsets = nil
		if root := s.pick("", "|", "/ ", "/\t", " "); root != "" {
			text, offsets = text+root+s.mount()+s.gap(), []string{""}
		}
		for range 1 + s.IntN(3) {
			offset := s.pick("/", "/deep/", "|", "//", `/a\ `, "/x:") + s.name("o")
			text += s.pick(offset, "|", offset+"/", `"`+offset+`"`) + s.gap() + s.mount() + s.gap()
			offsets = append(offsets, strings.NewReplacer("//", "/", `\`, "").Replace(offset))
		}
		text = strings.TrimRight(text, "\\\n\t\v\f ")
	}
	filler := s.filler()
	text = filler + key + s.gap() + text + s.pick("", "", "", " ", "\t# remark", " #a:/b $X &", "|", " # 5\" disk", "#remark", " -ro", " remark", " # remark \\", ";") + "\n"
	lines := s.write(file, text)
	for _, offset := range offsets {
		s.probes = append(s.probes, &probe{path + offset, slices.Concat(excuses, lines), text, s.wild})
	}
	// The text that follows is at fault if it swallows this entry.
	if i := len(s.probes) - len(offsets) - 1; i >= 0 {
		s.probes[i].text += "[then] " + text
	}
	return lines
}

// sunMap writes a map for dir, or a direct one if dir is empty, and returns its path.
func (s *site) sunMap(dir string, depth int, excuses []manifest.Source) string {
	file, wildcard := s.name("auto."), false
	s.files[file] = ""
	var before []manifest.Source
	for range 3 + s.IntN(12>>depth) {
		key, name := s.key()
		path := dir + "/" + name
		if dir == "" {
			path = mountTop + "/direct/" + s.name("d")
			key = s.pick(path, `"`+path+`"`, "|", path+"/", "/"+path, path[1:])
		}
		// A line that ends badly takes the next entry with it, and is the one to be reported.
		near := slices.Concat(excuses, before)
		switch n := s.IntN(20); {
		case n == 0 && depth < 2:
			lines := s.write(file, "\n") // the include's own line follows the included map's entries
			lines[0].Line++
			s.write(file, "+"+s.pick("", "file:")+s.sunMap(dir, depth+1, slices.Concat(excuses, lines))+s.pick("", " ", "|", " -ro", " # remark")+"\n")
		case n == 1 && depth < 2 && dir != "":
			key = s.name("sub")
			lines := s.write(file, "\n")
			lines[0].Line++
			options := s.pick(",ro", ",nosuid,soft", ",-DV=inner", ",nobrowse", "|", "")
			s.write(file, key+" -fstype=autofs"+options+" "+s.pick("file:", "|", "", ":", "file,sun:")+s.sunMap(dir+"/"+key, depth+1, slices.Concat(excuses, lines))+"\n\n")
		case n == 2 && dir != "" && !wildcard && (depth == 0 || s.wild):
			wildcard = true
			before = s.entry(file, "*", dir+"/"+s.name("any"), near)
		case n == 3 && s.wild:
			first := len(s.probes)
			lines := s.entry(file, key, path, near)
			before = s.entry(file, key, path, slices.Concat(near, lines))
			for _, p := range s.probes[first:] {
				p.excuses = append(p.excuses, before...)
			}
		default:
			before = s.entry(file, key, path, near)
		}
		if len(before) > 0 && !strings.HasSuffix(s.files[file], "\\\n") {
			before = nil
		}
	}
	return s.dir + "/" + file
}

// mountPoint writes an entry of the master map. Only the last may have a fault of
// syntax, since automount does not recover from one.
func (s *site) mountPoint(last bool) {
	s.wild = false
	s.write("master", s.pick("", "\n", "# remark\n"))
	line := []manifest.Source{{File: s.dir + "/master", Line: strings.Count(s.files["master"], "\n") + 1}}
	dir := mountTop + "/" + s.name("m")
	text := s.pick(dir, dir+"/")
	if s.oneIn(5) {
		text, dir = "/-", ""
	}
	text += s.pick(" ", "\t\t", " \\\n\t")
	wild, parts := last || s.oneIn(2), 1
	if dir != "" && s.oneIn(8) {
		text, parts = text+s.pick("multi ", "multi:"), 2
	}
	for i := range parts {
		if s.wild = wild; i > 0 {
			text += " -- "
		}
		kind := s.pick("", "", "", "file:", "file ", "file: ", "file,sun:")
		if parts > 1 {
			kind, s.wild = s.pick("file:", "file "), true // one part's options can reach another's entries
		}
		text += kind + s.sunMap(dir, parts-1, line) + " -DSERVER=fs2.test" + s.pick(" -DV=4.2", ",-DV=4", "|", " -D V=3")
		for s.wild = last; !s.oneIn(3); {
			text += s.pick(" ", "\t", ",", " \\\n ") + s.pick("-"+s.options(), s.options(), "-ro", "--timeout=60", "--timeout 60", "-t 60", "--ghost", "nobrowse", "-w", "-n 5", "--no-slashify-colons")
		}
	}
	if s.wild = last; last {
		text += s.pick("", "|", " # ro", " # remark", ",", " --bogus", " -DA=/x")
	}
	s.write("master", text+"\n")
}

func newSite(seed uint64, dir string) *site {
	const mountPoints = 10
	s := &site{Rand: rand.New(rand.NewPCG(seed, 0)), dir: dir, files: map[string]string{}}
	if seed%3 == 0 {
		s.files["autofs.conf"] = "append_options = no\n"
	}
	for i := range mountPoints {
		s.mountPoint(i == mountPoints-1)
	}
	return s
}
