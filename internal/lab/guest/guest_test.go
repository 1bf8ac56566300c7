//go:build linux

package guest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
)

func TestMain(m *testing.M) { Main(m) }

func TestNarrow(t *testing.T) {
	for pattern, want := range map[string]string{
		"":                        "^TestCat$",
		"Cat":                     "^TestCat$",
		"/4.1":                    "^TestCat$/4.1",
		"Cat/4.[01]/ldap":         "^TestCat$/4.[01]/ldap",
		"Test(Cat|Dog)/(a|b)":     "^TestCat$/(a|b)",
		"Dog/4.0|Cat/4.1|Cat/4.2": "^TestCat$/4.1|^TestCat$/4.2",
		`Cat/[/|(]\(/x`:           `^TestCat$/[/|(]\(/x`,
		"Dog":                     "^$",
	} {
		if got, err := narrow(pattern, "TestCat"); got != want || err != nil {
			t.Errorf("narrow(%q) = %q, %v; want %q", pattern, got, err, want)
		}
	}
}

func FuzzSplitOutsideBrackets(f *testing.F) {
	f.Add(`a/(b/c)/[/]\/d`)
	f.Add(`)(/\`)
	f.Fuzz(func(t *testing.T, pattern string) {
		if parts := splitOutsideBrackets(pattern, '/'); strings.Join(parts, "/") != pattern {
			t.Errorf("%q was split into %q", pattern, parts)
		}
	})
}

func TestNewestKernel(t *testing.T) {
	for listing, want := range map[string]string{
		"linux-image-amd64\n  Depends: linux-image-6.1.0-59-amd64\n":                "linux-image-6.1.0-59-amd64",
		"linux-image-6.12.121+deb12-amd64\nlinux-image-6.12.95+deb12-amd64\n":       "linux-image-6.12.121+deb12-amd64",
		"linux-image-6.1.0-60-cloud-amd64\nlinux-image-6.1.0-60-amd64-unsigned\n\n": "",
	} {
		if got := newestKernel(listing); got != want {
			t.Errorf("newestKernel(%q) = %q, want %q", listing, got, want)
		}
	}
}

func (r *report) String() string { return fmt.Sprintf("%s:%s%v", r.name, r.verdict, r.subtests) }

// Whatever goes wrong in the guest, only a test that said so counts as passed.
func TestParseReport(t *testing.T) {
	for name, tc := range map[string]struct {
		lines  string
		status int
		want   string
	}{
		"no output":        {"", 0, ":[]"},
		"no test matched":  {"PASS", 0, ":[]"},
		"another test ran": {"=== RUN   TestAB;--- PASS: TestAB (0.00s);PASS", 0, ":[]"},
		"passed":           {"=== RUN   TestA;--- PASS: TestA (0.00s);PASS", 0, ":pass[]"},
		"bad exit":         {"=== RUN   TestA;--- PASS: TestA (0.00s);PASS", 2, ":fail[]"},
		"cut short":        {"=== RUN   TestA;=== RUN   TestA/x;--- PASS: TestA/x (0.00s);=== RUN   TestA/y", -1, ":[x:pass[] y:[]]"},
		"nested": {
			"=== RUN   TestA;=== RUN   TestA/x;=== RUN   TestA/x//a/b;--- SKIP: TestA/x//a/b (0.00s);" +
				"--- FAIL: TestA/x (0.00s);--- FAIL: TestA (0.00s);FAIL",
			1, ":fail[x:fail[/a/b:skip[]]]",
		},
	} {
		t.Run(name, func(t *testing.T) {
			output := "\x16" + strings.ReplaceAll(tc.lines, ";", "\n\x16") + "\n"
			got, err := parseReport("TestA", outcome{Output: []byte(output), Status: tc.status})
			if err != nil || got.String() != tc.want {
				t.Errorf("got %v, %v; want %s", got, err, tc.want)
			}
		})
	}
}

// Whichever of these two runs second shows that it does not meet what the first left.
func TestLeavesTraces(t *testing.T)      { leaveTraces(t) }
func TestLeavesTracesAgain(t *testing.T) { leaveTraces(t) }

func leaveTraces(t *testing.T) {
	Run(t, func(t *testing.T) {
		const dir = "/var/left"
		must(t, lab.Absent(dir))
		before := traces()
		must(t, mountOn(dir+"/mount", "tmpfs", "left", ""))
		must(t, mountOn(dir+"/mount", "tmpfs", "on-top", ""))
		must(t, os.WriteFile(dir+"/file", nil, 0o644))
		lab.Start(t, lab.Command("sleep", "600"))
		lab.WantMatches(t, strings.Join(without(traces(), before), "\n"), "mount left ", "file /var/left/file ", "process .*/sleep")

		Unmount(t, dir) // which is no mount point itself
		if left := Mounts(t, dir); len(left) > 0 {
			t.Errorf("still mounted: %v", left)
		}
	})
}

// victimVariable turns on the tests that fail on purpose.
const victimVariable = "FEDGATE_TEST_VICTIM"

// TestFailures runs itself again, to see a real guest's failures reach the host.
func TestFailures(t *testing.T) {
	if os.Getenv(victimVariable) != "" {
		victim(t)
		return
	}
	lab.Need(t)
	cmd := lab.Command(os.Args[0], "-test.v", "-test.run=^TestFailures$/^(passes|fails|complains|hangs|never)$")
	cmd.Env = append(cmd.Environ(), victimVariable+"=1")
	out, _ := cmd.CombinedOutput() // it keeps to its own limits, which allow for a first boot
	if status := cmd.ProcessState.ExitCode(); status != 1 {
		t.Errorf("exit status %d, want 1", status)
	}
	for _, want := range []string{
		"--- FAIL: TestFailures ",
		"--- PASS: TestFailures/passes ",
		"--- FAIL: TestFailures/fails ", "the reason why",
		"--- FAIL: TestFailures/complains ", `the kernel logged "fileid changed"`,
		"--- FAIL: TestFailures/hangs ", "did not run this test to its end",
		"only the shared directory changed: true",
	} {
		if !strings.Contains(string(out), want) {
			t.Errorf("the output lacks %q", want)
		}
	}
	if strings.Contains(string(out), "TestFailures/never") || strings.Contains(string(out), "TestFailures/unselected") {
		t.Error("a test that did not run was reported")
	}
	if t.Failed() {
		t.Logf("output:\n%s", out)
	}
}

func victim(t *testing.T) {
	shared := SharedDir(t)
	RunFor(t, 15*time.Second, func(t *testing.T) {
		t.Run("unselected", func(*testing.T) { os.Exit(3) })
		t.Run("passes", func(t *testing.T) {
			devices, _ := filepath.Glob("/sys/class/net/*")
			if !slices.Equal(devices, []string{"/sys/class/net/lo"}) {
				t.Errorf("network devices: %v", devices)
			}
			must(t, os.WriteFile("written-by-guest", nil, 0o644))
			must(t, os.WriteFile(shared+"/written-by-guest", nil, 0o644))
		})
		t.Run("fails", func(t *testing.T) { t.Error("the reason why") })
		t.Run("complains", func(t *testing.T) {
			watchKernelLog(t)
			must(t, os.WriteFile("/dev/kmsg", []byte("NFS: server 127.0.0.1 error: fileid changed\n"), 0))
		})
		t.Run("hangs", func(*testing.T) { time.Sleep(time.Hour) })
		t.Run("never", func(*testing.T) {})
	})
	_, privateErr := os.Stat("written-by-guest")
	_, sharedErr := os.Stat(shared + "/written-by-guest")
	t.Logf("only the shared directory changed: %t", privateErr != nil && sharedErr == nil)
}
