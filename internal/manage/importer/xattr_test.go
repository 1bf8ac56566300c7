package importer

import (
	"testing"

	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// nfsrefLocation is a location with the values that nfsref always writes.
const nfsrefLocation = `
    <location>
      <host name="fs1"/>
      <path><component>export</component><component>a b</component></path>
      <currency>-1</currency>
      <genflags writable="false" going="false" split="true"/>
      <transflags rdma="true"/>
      <class simul="0" handle="0" fileid="0" writever="0" change="0" readdir="0"/>
      <read rank="0" order="0"/>
      <write rank="0" order="0"/>
      <flags varsub="false"/>
      <validfor>0</validfor>
    </location>`

const fedfsName = `<name fsnuuid="11111111-1111-4111-8111-111111111111" nsdbname="nsdb.example.test"/>`

func junctionWith(fileset string) string {
	return `<?xml version="1.0" encoding="UTF-8"?>` + "\n" + `<junction><savedmode bits="755"/><fileset>` + fileset + "</fileset></junction>\n"
}

func TestJunctionXML(t *testing.T) {
	for fileset, want := range map[string]string{
		nfsrefLocation + `<location><host name="fs2" port="2050"/><path/></location>`: "/j -> fs1:/export/a b nfs://fs2:2050//",
		fedfsName: "/j -> 11111111-1111-4111-8111-111111111111 at nsdb.example.test",
		nfsrefLocation + `<location><host name="fs2"/><path/><genflags writable="true" going="true"/><read rank="3"/><class change="7"/></location>`: "/j -> " +
			"fs1:/export/a b (writable = false) fs2:/ (read-rank = 3, going = true, class-change = 7); spread = true",
	} {
		e, err := parseJunctionXML([]byte(junctionWith(fileset)))
		c := newCollector(root)
		c.add(e, "j", false)
		wantResult(t, c.finish(), err, want)
	}
	for _, fileset := range []string{
		"", "<location>", nfsrefLocation + nfsrefLocation, nfsrefLocation + fedfsName,
		`<location><host name="fs"/></location>`,
		`<location><host name="fs"/><path><component>a/b</component></path></location>`,
		`<location><host name="fs"/><path/><read rank="256"/></location>`,
		`<name nsdbname="nsdb"/>`,
	} {
		if e, err := parseJunctionXML([]byte(junctionWith(fileset))); err == nil {
			t.Errorf("%s gave %s", fileset, e.Describe())
		}
	}
}

func FuzzAttribute(f *testing.F) {
	f.Add([]byte(junctionWith(nfsrefLocation)))
	f.Add([]byte(junctionWith(fedfsName)))
	f.Add([]byte("[::1]:/a/b\x00"))
	f.Fuzz(func(t *testing.T, value []byte) {
		for _, parse := range []func([]byte) (manifest.Entry, error){parseJunctionXML, parseGaneshaLocation} {
			if e, err := parse(value); err == nil {
				c := newCollector(root)
				e.Source.File = "f"
				c.add(e, "j", false)
				checkResult(t, c.finish())
			}
		}
	})
}
