package resolver_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

// definitions returns the FedFS definitions in slapd's own LDIF.
func definitions(ldif string) []string {
	found := regexp.MustCompile(`\( 1\.3\.6\.1\.4\.1\.31103\..*`).FindAllString(ldif, -1)
	for i := range found {
		// slapd drops the brackets round a list of one in only one of its forms.
		found[i] = strings.Join(strings.Fields(strings.NewReplacer("(", "", ")", "").Replace(found[i])), " ")
	}
	slices.Sort(found)
	return found
}

func TestBothSchemaFormsMeanTheSameToSlapd(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	fromConf := definitions(s.Search(t, "-b", "cn=Subschema", "-s", "base", "attributeTypes", "objectClasses"))

	lab.Need(t, "slapcat")
	dir, file := t.TempDir(), filepath.Join(t.TempDir(), "config.ldif")
	must(t, os.WriteFile(file, []byte("dn: cn=config\nobjectClass: olcGlobal\ncn: config\n\n"+
		"dn: cn=schema,cn=config\nobjectClass: olcSchemaConfig\ncn: schema\n\n"+
		"include: file:///etc/ldap/schema/core.ldif\n\n"+resolver.SchemaLDIF()), 0o600))
	lab.Run(t, "slapadd", "-n", "0", "-F", dir, "-l", file)
	fromLDIF := definitions(lab.Run(t, "slapcat", "-n", "0", "-F", dir, "-o", "ldif-wrap=no"))

	if len(fromConf) != 25+4 || !slices.Equal(fromConf, fromLDIF) {
		t.Errorf("slapd.conf form:\n%s\ncn=config form:\n%s", strings.Join(fromConf, "\n"), strings.Join(fromLDIF, "\n"))
	}
}
