package importer

import (
	"strings"
	"testing"
)

// sampleLDIF has a map in each of the three schemas.
const sampleLDIF = `# extended LDIF, with a comment that is
  folded
version: 1

dn: automountMapName=auto_master,dc=example,dc=com
objectClass: automountMap
automountMapName: auto_master

dn: automountKey=/home,automountMapName=auto_master,dc=example,dc=com
objectClass: automount
automountKey: /home
automountInformation: auto.home

dn: description=tools,automountMapName=auto_master,dc=example,dc=com
objectClass: automount
automountKey: /tools
automountInformation: ldap://ldap.example.com/ou=auto.tools,DC=Example,dc=com

dn: automountKey=/-,automountMapName=auto_master,dc=example,dc=com
objectClass: automount
automountKey: /-
automountInformation: ldap:ldap.example.com:auto.direct

dn: cn=/,nisMapName=auto_home,dc=example,dc=com
objectclass: nisObject
cn: /
nisMapEntry: h:/home/
 &

dn: cn=%Ann%[BC],nisMapName=auto_home,dc=example,dc=com
objectClass: nisObject
cn: %Ann%[BC]
cn: AnnBC
nisMapEntry:: CWg6L2jDqS8m

dn: cn=gcc,ou=auto.tools,dc=example,dc=com
objectClass: automount
CN: gcc
cn: cc
automountInformation;lang-en: -ro h:/&

dn: automountKey=/d/x\,y,automountMapName=auto.direct,dc=example,dc=com
changetype: add
objectClass: automount
automountKey: /d/x,y
automountInformation: h:/d

dn: uid=ann,dc=example,dc=com
objectClass: person
jpegPhoto:< file:///no/such/photo

search: 2
result: 0 Success
`

func TestLDIF(t *testing.T) {
	inFiles(t, map[string]string{"dump": sampleLDIF})
	got, err := Autofs(AutofsConfig{Sources: []string{"dump"}})
	wantResult(t, got, err,
		"/home/AnnBC -> h:/hé/AnnBC",
		"/home/* -> h:/home/&",
		"/tools/gcc -> h:/gcc -ro",
		"/tools/cc -> h:/cc -ro",
		"/d/x,y -> h:/d")
}

func ldapEntry(inMap, key, value string) string {
	return "dn: cn=k,ou=" + inMap + "\nobjectClass: automount\ncn: " + key + "\nautomountInformation:" + value + "\n\n"
}

func TestLDIFLeftOut(t *testing.T) {
	inFiles(t, map[string]string{
		"auto.master": "/a auto.a\n+auto.master\n",
		"value":       "h:/secret",
		"dump": ldapEntry("auto.a", "file", "< file:value") + ldapEntry("auto.a", "bad", ": !") + ldapEntry("auto.a", "good", " h:/x") +
			ldapEntry("auto.master", "/b", " auto.a") + ldapEntry("auto.unused", "k", " h:/x") +
			"dn: cn=k,ou=auto.a\nchangetype: delete\n\nref: ldap://localhost/dc=x\n\nsearch: 2\nresult: 4 Size limit exceeded\n",
	})
	got, err := Autofs(AutofsConfig{Sources: []string{"auto.master", "dump"}})
	wantResult(t, got, err,
		"/a/good -> h:/x",
		"/b/good -> h:/x",
		"out dump:1: the value of automountinformation is in a file",
		"out dump:6: the value of automountinformation is not text in base64",
		`warn dump:21: the map "ou=auto.unused" is not imported`,
		`out dump:26: a record with changetype "delete"`,
		"out dump:29: the LDAP referral",
		`out dump:31: the search ended with "4 Size limit exceeded"`)
}

// FreeIPA has a set of maps for each location.
func TestSeveralMasterMaps(t *testing.T) {
	var dump string
	for _, site := range []string{"north", "south"} {
		dump += ldapEntry("auto.master,cn="+site, "/a", " auto.a") + ldapEntry("auto.a,cn="+site, "k", " "+site+":/x")
	}
	inFiles(t, map[string]string{"dump": dump})
	if _, err := Autofs(AutofsConfig{Sources: []string{"dump"}}); err == nil || !strings.Contains(err.Error(), "--master:\nou=auto.master,cn=north\n") {
		t.Errorf("got %v", err)
	}
	got, err := Autofs(AutofsConfig{Sources: []string{"dump"}, Master: "ou=auto.master, cn=South"})
	wantResult(t, got, err, "/a/k -> south:/x", "warn dump:1: the map", "warn dump:6: the map")
}

func FuzzLDIF(f *testing.F) {
	f.Add(sampleLDIF)
	f.Add(ldapEntry("auto.a", "/", " h:/&"))
	f.Fuzz(func(t *testing.T, text string) {
		fuzzMaps(t, func(r *autofsReader) *autofsMap {
			r.maps.addDumped(r.parseLDAPMaps("dump", text)...)
			master, _ := r.maps.ldapMaster("")
			return master
		})
	})
}
