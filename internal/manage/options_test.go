package manage

import (
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/mountopt"
)

func TestImportAddsMissingOptions(t *testing.T) {
	r := startRig(t)
	m := manifestFrom(t, "version = 1\n"+junctionTables("/%d", 1))
	r.prune(t, m)
	for _, c := range []struct {
		imported, want, warning string
		changes                 int
	}{
		{"nosuid,soft", "nosuid,soft", "", 1},
		{"soft", "nosuid,soft", "", 0},
		{"hard,vers=3", "nosuid,vers=3,soft", "can make them nosuid,vers=3,hard", 1},
	} {
		m.Junctions[0].Options = mountopt.MustParse(c.imported)
		_, outline, err := m.Plan(r.ns, manifest.Import)
		must(t, err)
		var warning string
		for _, f := range outline.Findings {
			warning += f.Reason
		}
		changes, err := r.run(r.Apply, manifest.Import, m)
		must(t, err)
		got := r.ns.Root().Child("0").Options()
		if got != c.want || len(changes) != c.changes || (warning == "") != (c.warning == "") || !strings.HasSuffix(warning, c.warning) {
			t.Errorf("importing %s gave %s by %v, and the warning %q", c.imported, got, changes, warning)
		}
	}
}
