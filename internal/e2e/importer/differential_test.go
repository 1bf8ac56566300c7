//go:build linux

package importer

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/manage/importer"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
)

// imported returns where the junctions send a client that enters a path.
func imported(t *testing.T, junctions []manifest.Entry, entered string) outcome {
	for _, at := range []string{entered, path.Dir(entered) + "/*"} {
		i := slices.IndexFunc(junctions, func(e manifest.Entry) bool { return e.Path.String() == at })
		if i < 0 && slices.ContainsFunc(junctions, func(e manifest.Entry) bool { return strings.HasPrefix(e.Path.String(), at+"/") }) {
			break // a directory
		} else if i < 0 {
			continue
		}
		fileset, err := junctions[i].Build()
		lab.Must(t, err)
		var locations []string
		for _, l := range fileset.FSLs {
			dir := strings.TrimSuffix(l.Location.Path.String(), "/")
			if at != entered {
				dir = strings.ReplaceAll(dir, "&", path.Base(entered))
			}
			// The judge cannot reach a host that is named after a key.
			if !strings.Contains(strings.ToLower(entered)+"/", "/"+l.Location.Server.Host()+"/") {
				locations = append(locations, l.Location.Server.Address()+dir)
			}
		}
		if locations == nil {
			break
		}
		return outcomeOf(locations, junctions[i].Options.String())
	}
	return ""
}

func importMaps(t *testing.T, source string) *importer.Result {
	t.Helper()
	result, err := importer.Autofs(importer.AutofsConfig{Sources: []string{source}})
	lab.Must(t, err)
	return result
}

// For generated maps, whatever the real automount would mount is what the import makes,
// or else a finding at that entry says why not. The same goes for its dump of those maps,
// and for the maps that export writes. FEDGATE_TEST_MAPS=FIRST-LAST tries other seeds.
func TestGeneratedMapsAgreeWithAutomount(t *testing.T) {
	var first, last uint64
	_, err := fmt.Sscanf(cmp.Or(os.Getenv("FEDGATE_TEST_MAPS"), "2-2"), "%d-%d", &first, &last)
	lab.Must(t, err)
	var (
		trials []trial
		checks []func(*testing.T, []verdict)
	)
	for seed := first; seed <= last && !guest.Inside(); seed++ {
		s := newSite(seed, t.TempDir())
		written, result := s.save(t), importMaps(t, s.dir+"/master")
		exported, junctions := s.export(t, result.Junctions)
		trials, checks = append(trials, written, exported), append(checks, func(t *testing.T, v []verdict) {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				s.compare(t, result, v[0])
				compareExport(t, junctions, exported, v[1])
			})
		})
	}
	verdicts := judge(t, trials, guest.DefaultLimit+time.Duration(last-first)*2*time.Minute)
	for i, check := range checks {
		check(t, verdicts[2*i:])
	}
}

func (s *site) save(t *testing.T) trial {
	for name, text := range s.files {
		lab.Must(t, os.WriteFile(s.dir+"/"+name, []byte(text), 0o644))
	}
	written := trial{Master: s.dir + "/master", Settings: s.files["autofs.conf"], Dump: true}
	for _, p := range s.probes {
		written.Paths = append(written.Paths, p.path)
	}
	return written
}

func (s *site) compare(t *testing.T, result *importer.Result, v verdict) {
	lab.Must(t, os.WriteFile(s.dir+"/dump", []byte(v.Dump), 0o644))
	mounted, dump, same := v.outcomes(), importMaps(t, s.dir+"/dump"), 0
	for _, p := range s.probes {
		findings := slices.DeleteFunc(slices.Clone(result.Findings), func(f manifest.Finding) bool { return !slices.Contains(p.excuses, f.Source) })
		want, got := mounted[p.path], imported(t, result.Junctions, p.path)
		// The dump does not say which part of a multi map has a key, and the import says so.
		lostInDump := slices.ContainsFunc(dump.Findings, func(f manifest.Finding) bool {
			mountPoint, _, multi := strings.Cut(f.Reason, `": the parts of this multi map`)
			return multi && strings.HasPrefix(`"`+p.path, mountPoint+"/")
		})
		switch fromDump := imported(t, dump.Junctions, p.path); {
		// Of the tame forms, only a direct map's key after a colon makes a path that automount misreads.
		case got != want && (len(findings) == 0 || !p.wild && !strings.Contains(string(got), ":"+mountTop)):
			t.Errorf("%s\nautomount: %s\nimport:    %s\nfindings:  %v", p, want, got, findings)
		case got != want || want == "":
		case fromDump != want && len(findings) == 0 && !lostInDump:
			t.Errorf("%s\nautomount: %s\nits dump:  %s", p, want, fromDump)
		default:
			same++
		}
	}
	t.Logf("%d paths, of which %d are mounted alike", len(s.probes), same)
	if same < len(s.probes)/4 {
		t.Error("too few are mounted for the comparison to mean much")
	}
}

// export writes the junctions as maps, checks that importing those changes nothing, and
// returns the junctions that were not reported as left out.
func (s *site) export(t *testing.T, junctions []manifest.Entry) (trial, []manifest.Entry) {
	maps, err := importer.Maps(&manifest.Manifest{Junctions: junctions}, pathname.Path{}, s.dir+"/export")
	lab.Must(t, err)
	saved, err := maps.Save(true)
	lab.Must(t, err)
	junctions = slices.DeleteFunc(slices.Clone(junctions), func(e manifest.Entry) bool {
		return slices.ContainsFunc(maps.Findings, func(f manifest.Finding) bool { return f.LeftOut && f.File == e.Path.String() })
	})
	describe := func(entries []manifest.Entry) (lines []string) {
		for _, e := range entries {
			lines = append(lines, fmt.Sprintf("%q %q %s", e.Path, e.Describe(), e.Options))
		}
		return lines
	}
	lab.WantLines(t, strings.Join(describe(importMaps(t, saved.Master()).Junctions), "\n"), describe(junctions)...)

	exported := trial{Master: saved.Master()}
	for i, p := range s.probes {
		if i%3 == 0 && imported(t, junctions, p.path) != "" { // these entries have few forms
			exported.Paths = append(exported.Paths, p.path)
		}
	}
	return exported, junctions
}

func compareExport(t *testing.T, junctions []manifest.Entry, exported trial, v verdict) {
	mounted := v.outcomes()
	for _, p := range exported.Paths {
		// Only the generator's known hosts get as far as mount, and automount's own & has faults.
		want := imported(t, junctions, p)
		if got := mounted[p]; got != want && !strings.Contains(string(want), "xn--") && !strings.ContainsAny(p, `"\`) {
			t.Errorf("%q\njunction:  %s\nexported:  %s", p, want, got)
		}
	}
}
