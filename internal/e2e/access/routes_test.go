package access

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/observe"
)

// The holders, by role and path.
var (
	rootAdmin  = []string{"admin /"}
	rootReader = []string{"read /", "write /", "admin /"}
	admins     = []string{"admin /in", "admin /"}
	writers    = []string{"write /in", "admin /in", "write /", "admin /"}
	readers    = append([]string{"read /in", "read /"}, writers...)
	everybody  = append([]string{""}, readers...)
)

// calls has a request for each route, and who may make it. In place of /in, only holders on / may name /out.
var calls = map[string]struct {
	may  []string
	body string
}{
	"mkdir":                 {writers, `{"path":"/in/new"}`},
	"rmdir":                 {writers, `{"path":"/in/d"}`},
	"ls":                    {readers, `{"path":"/in","recursive":true}`},
	"mv":                    {writers, `{"from":"/in/j","to":"/in/k"}`},
	"ln":                    {writers, `{"path":"/in/l","target":"j"}`},
	"rm/plan":               {writers, `{"path":"/in/j"}`},
	"rm":                    {writers, `{"path":"/in/d","recursive":true}`},
	"junction/add":          {writers, `{"path":"/in/new","locations":["@/x"]}`},
	"junction/show":         {readers, `{"path":"/in/j"}`},
	"junction/rm":           {writers, `{"path":"/in/j"}`},
	"junction/fsn":          {readers, `{"path":"/in/j"}`},
	"junction/check":        {writers, `{"path":"/in/j","locations":["@/x"]}`},
	"fsn/refresh":           {writers, `{}`},
	"location/add":          {writers, `{"path":"/in/j","location":"@/x"}`},
	"location/set":          {writers, `{"path":"/in/j","location":"@/a"}`},
	"location/rm":           {writers, `{"path":"/in/j","location":"@/a"}`},
	"location/replace/plan": {writers, `{"under":"/in","from":"@/a","to":"@/x"}`},
	"location/replace":      {writers, `{"under":"/in","from":"@/a","to":"@/x"}`},
	"options/set":           {admins, `{"path":"/in/j","options":"ro"}`},
	"options/show":          {readers, `{"path":"/in/j"}`},
	"options/rm":            {admins, `{"path":"/in/j"}`},
	"find":                  {readers, `{"path":"/in"}`},
	"servers/names":         {readers, `{"path":"/in"}`},
	"explain":               {readers, `{"path":"/in/j","client":"127.0.0.1"}`},
	"doctor":                {readers, `{"path":"/in"}`},
	"export":                {readers, `{"path":"/in"}`},
	"plan":                  {writers, `{"mode":"merge","manifest":{"version":2,"under":"/in","directories":["/in/new"]}}`},
	"apply":                 {writers, `{"mode":"merge","manifest":{"version":2,"under":"/in","directories":["/in/new"]}}`},
	"log":                   {readers, `{"path":"/in"}`},
	"undo/plan":             {writers, `{"number":4}`},
	"undo":                  {writers, `{"number":4}`},
	"grant/add":             {admins, `{"name":"user:x","path":"/in/d","role":"admin"}`},
	"grant/rm":              {admins, `{"name":"user:x","path":"/in"}`},
	"grant/ls":              {everybody, ``},
	"nsdb/params":           {readers, `{"name":"localhost"}`},
	"nsdb/ls":               {rootReader, ``},
	"nsdb/check":            {rootReader, ``},
	"clients":               {rootReader, ``},
	"site/ls":               {rootReader, ``},
	"drain/ls":              {rootReader, ``},
	"servers":               {rootReader, ``},
	"domain/ls":             {rootReader, ``},
	"status":                {rootReader, ``},
	"nsdb/add":              {rootAdmin, `{"name":"localhost"}`},
	"nsdb/rm":               {rootAdmin, `{"name":"localhost"}`},
	"site/add":              {rootAdmin, `{"name":"s","prefixes":["127.1.0.0/16"]}`},
	"site/rm":               {rootAdmin, `{"name":"hidden"}`},
	"site/cost":             {rootAdmin, `{"a":"a","b":"b"}`},
	"drain":                 {rootAdmin, `{"host":"127.0.0.1"}`},
	"undrain":               {rootAdmin, `{"host":"127.0.0.1"}`},
	"domain/add":            {rootAdmin, `{"name":"example.com"}`},
	"domain/set":            {rootAdmin, `{"name":"example.com"}`},
	"domain/rm":             {rootAdmin, `{"name":"example.com"}`},
	"token/create":          {rootAdmin, `{"name":"new"}`},
	"token/rm":              {rootAdmin, `{"name":"new"}`},
	"token/ls":              {rootAdmin, ``},
	"group/push":            {rootAdmin, ``},
	"group/pull":            {rootAdmin, ``},
	"group/forget":          {rootAdmin, `{"name":"gw2"}`},
	"restore":               {rootAdmin, `{"sha256":""}`},
	"backup":                {rootAdmin, ``},
	"backup/upload":         {rootAdmin, ``},
	"backup/verify":         {rootAdmin, ``},
}

func endpoints() []control.Endpoint {
	s := control.NewServer(nil, zap.NewNop())
	s.Route(nil, &observe.Observer{})
	return s.Endpoints()
}

func TestEveryRouteWithEveryRole(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	r.root(t, "mkdir /in/d", "mkdir /out/d", "junction add /out/j @/a @/hidden", "junction add /in/j @/a @/b", "junction add /hidden @/a",
		"site add hidden 127.9.0.0/16", "grant add user:hidden /out --role admin", "grant add user:x /in --role read")
	holders := map[string]holder{"": r.token(t, "nothing")}
	for _, grant := range readers {
		holders[grant] = r.token(t, strings.ReplaceAll(grant, " /", "-"), grant)
	}
	r.root(t, "backup saved")
	revision := r.revision(t)
	check := func(route, body, grant string, want bool) (answer string) {
		t.Helper()
		status, answer := holders[grant].post(t, route, body)
		if got := !strings.Contains(answer, `"code":"forbidden"`); got != want || strings.Contains(answer, "bad request") || !want && route != "log" && status != http.StatusForbidden {
			t.Errorf("%s %s by %q: want allowed to be %v, got %d %.300s", route, body, grant, want, status, answer)
		}
		if !slices.Contains(rootReader, grant) {
			wantNoSecret(t, route+" by "+grant, answer)
		}
		if r.revision(t) != revision {
			if !want {
				t.Errorf("%s %s by %q made a change", route, body, grant)
			}
			r.root(t, "restore --force saved")
			revision = r.revision(t)
		}
		return answer
	}
	for _, e := range endpoints() {
		call, listed := calls[e.Name]
		if !listed || e.Needs == (manage.Rule{}) {
			t.Errorf("the route %s needs a rule in routes.go, and a line in this test", e.Name)
			continue
		}
		for _, grant := range everybody {
			check(e.Name, call.body, grant, slices.Contains(call.may, grant))
			if strings.Contains(call.body, "/in") && !slices.Contains(rootReader, grant) {
				there := check(e.Name, strings.ReplaceAll(call.body, "/in", "/out"), grant, false)
				if missing := check(e.Name, strings.ReplaceAll(call.body, "/in", "/inn"), grant, false); strings.ReplaceAll(missing, "/inn", "/out") != there {
					t.Errorf("%s tells %q what exists: %s%s", e.Name, grant, there, missing)
				}
			}
		}
		if status, _ := r.send(t, http.MethodPost, "/v1/"+e.Name, call.body); status != http.StatusUnauthorized {
			t.Errorf("%s without a login gave %d", e.Name, status)
		}
	}
}
