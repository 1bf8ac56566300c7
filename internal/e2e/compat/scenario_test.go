package compat

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"
	"golang.org/x/tools/txtar"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

const scenarioFile = "scenario.txt"

func TestResultsRoutesAndMetrics(t *testing.T) {
	t.Parallel()
	program := today(t)
	now, surprises := scenarioFacts(t, program, program)
	for _, surprise := range surprises {
		t.Error(surprise)
	}
	eachRelease(t, func(t *testing.T, r release) { now.mustHave(t, r.facts(t, scenarioFile)) })
}

// A command that was never run could change its result unnoticed.
func TestScenarioRanEveryCommand(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		// These print no result; the other tests run the first four.
		exempt := regexp.MustCompile(`^fedgate (serve|manual|config template|config check|completion .*)$`)
		commands, ran := r.facts(t, commandsFile), r.facts(t, scenarioFile)
		for _, fact := range commands {
			name, ok := strings.CutPrefix(fact, "command ")
			group := ok && slices.ContainsFunc(commands, func(other string) bool { return strings.HasPrefix(other, fact+" ") })
			seen := slices.Contains(ran, name+" exits 0") || slices.Contains(ran, name+" prints $: object")
			if ok && !group && !seen && !exempt.MatchString(name) {
				t.Errorf("testdata/scenario.txtar has no `%s` with a result; add one, and record the release again", name)
			}
		}
	})
}

// A step is a line of the scenario, whose first lines explain it.
var step = regexp.MustCompile(`^(?:(!) |until (\S+) )?(.+?):(?: (.*))?$`)

// scenarioFacts runs testdata/scenario.txtar with client's commands against a gateway of
// server. The surprises are the steps that did not end as the scenario says.
func scenarioFacts(t *testing.T, client, server string) (f facts, surprises []string) {
	f = facts{}
	nsdb := slapd.Start(t, slapd.Config{TLS: true})
	nsdb.Load(t, slapd.FilesetLDIF(nsdb.NCE, uuid.MustParse("22222222-2222-4222-8222-222222222222"), 300,
		"nfs://"+nowhere+"//good", "nfs://"+nowhere+"//a/../skipped"))
	// Only the gateway itself and a closed port are ever file servers here.
	g := serve(t, server, "", "--etcd", etcd.Start(t, etcd.Config{}).URLs(), "--http-listen=127.0.0.1:0", "--probe-interval=50ms")
	socket := tapControl(t, g.State)
	variables := map[string]string{
		"GATEWAY": g.Addr(), "PID": fmt.Sprint(g.PID()), "NOWHERE": nowhere, "DNS": serveDNS(t, g.Addr()),
		"NSDB": nsdb.Name.String(), "CA": nsdb.CAFile,
		"LOGIN": "--bind-dn " + nsdb.AdminDN + " --password-file " + nsdb.PasswordFile,
	}
	expand := func(text []byte) string {
		return os.Expand(string(text), func(name string) string { return variables[name] })
	}

	archive, dir := txtar.Parse(readFile(t, "testdata/scenario.txtar")), t.TempDir()
	for _, file := range archive.Files {
		lab.Must(t, os.WriteFile(filepath.Join(dir, file.Name), []byte(expand(file.Data)), 0o600))
	}

	for line := range strings.SplitSeq(expand(archive.Comment), "\n") {
		if line == "" || line[0] == '#' {
			continue
		}
		m := step.FindStringSubmatch(line)
		if m == nil {
			t.Fatalf("not a step: %s", line)
		}
		fails, awaited, name, args := m[1] != "", m[2], m[3], m[4]
		var result lab.Result
		if route, ok := strings.CutPrefix(name, "POST "); ok {
			result = socket.post(route, args)
		} else {
			lab.Eventually(t, func() error {
				cmd := lab.Command(client, strings.Fields("--json --state "+socket.dir+" "+name+" "+args)...)
				cmd.Dir = dir
				if result = lab.Try(t, cmd); result.Status == 0 && !strings.Contains(result.Stdout, awaited) {
					return fmt.Errorf("%s: %v", line, result)
				}
				return nil
			})
			f.add("fedgate %s exits %d", name, result.Status)
			if client == server && client == today(t) && !json.Valid([]byte(result.Stdout)) {
				surprises = append(surprises, fmt.Sprintf("%s printed no one document: %v", line, result))
			}
			for _, value := range jsonValues(result.Stdout) {
				f.addShape("fedgate "+name+" prints $", value)
			}
		}
		if fails != (result.Status != 0) {
			surprises = append(surprises, fmt.Sprintf("%s: %v", line, result))
		}
	}
	socket.addFacts(f)
	addHTTPFacts(t, f, g)
	return f, surprises
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (fedgate_\w+) (\w+)$`)
	metricSample = regexp.MustCompile(`(?m)^fedgate_\w+(\{.*\})?`)
	labelValue   = regexp.MustCompile(`="(\\.|[^"\\])*"`)
)

func addHTTPFacts(t *testing.T, f facts, g *lab.Gateway) {
	var status struct{ HTTP string }
	lab.Must(t, json.Unmarshal([]byte(g.Run(t, "status", "--json")), &status))
	for _, path := range []string{"/", "/healthz", "/readyz", "/metrics"} {
		reply, err := http.Get("http://" + status.HTTP + path)
		lab.Must(t, err)
		body, err := io.ReadAll(reply.Body)
		lab.Must(t, cmp.Or(err, reply.Body.Close()))
		f.add("http %s answers %d", path, reply.StatusCode)
		for _, m := range metricType.FindAllSubmatch(body, -1) {
			f.add("metric %s is a %s", m[1], m[2])
		}
		for _, sample := range metricSample.FindAll(body, -1) {
			f.add("metric %s", labelValue.ReplaceAll(sample, nil))
		}
	}
}
