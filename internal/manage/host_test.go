package manage

import (
	"strings"
	"testing"
)

// An empty answer is what lets a server be switched off, so that of a misspelt name must differ.
func TestSearchForMisspeltHost(t *testing.T) {
	r := startRig(t)
	r.prune(t, manifestFrom(t, "version = 1\n[[junction]]\npath = '/a'\nlocations = ['fs1.invalid:/a']\n"))
	for _, c := range []struct {
		host          string
		find, clients bool
	}{
		{"sf1.invalid", true, true},
		{"fs1.invalid", false, true},
		{"unanswered.test", false, false},
		{"127.0.0.9", false, false},
	} {
		var warnings string
		must(t, r.Find(t.Context(), FindRequest{Host: c.host}, func(e FindEvent) error {
			warnings += e.Warning
			return nil
		}))
		clients, err := r.Clients(t.Context(), ClientsRequest{Host: c.host})
		must(t, err)
		if strings.Contains(warnings, "spelling") != c.find || strings.Contains(clients.Warning, "spelling") != c.clients {
			t.Errorf("for %s, find warns %q and clients %q", c.host, warnings, clients.Warning)
		}
	}
}
