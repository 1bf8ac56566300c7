package slapd

import (
	"encoding/base64"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
)

// Load applies LDIF records with ldapmodify. A record without a changetype is added.
// Referral objects are treated as ordinary entries.
func (s *Server) Load(t testing.TB, records ...string) {
	t.Helper()
	s.tool(t, strings.Join(records, "\n\n"), "ldapmodify", "-a")
}

// Search runs ldapsearch as the administrator, and returns its LDIF with whole lines.
func (s *Server) Search(t testing.TB, args ...string) string {
	t.Helper()
	return s.tool(t, "", "ldapsearch", append([]string{"-LLL", "-o", "ldif-wrap=no"}, args...)...)
}

func (s *Server) tool(t testing.TB, input, program string, args ...string) string {
	t.Helper()
	common := []string{"-x", "-M", "-H", strings.Replace(s.URL, "localhost", "127.0.0.1", 1), "-D", s.AdminDN, "-y", s.PasswordFile, "-o", "tls_reqcert=never"}
	cmd := lab.Command(program, append(common, args...)...)
	cmd.Env = append(os.Environ(), "LDAPNOINIT=1")
	cmd.Stdin = strings.NewReader(input)
	return lab.Output(t, cmd)
}

// AddFileset adds an FSN under s.NCE with one FSL for each NFS URI, best first.
func (s *Server) AddFileset(t testing.TB, ttl uint32, uris ...string) fedfs.FSN {
	t.Helper()
	fsn := fedfs.FSN{UUID: uuid.New(), NSDB: s.Name}
	s.Load(t, FilesetLDIF(s.NCE, fsn.UUID, ttl, uris...))
	return fsn
}

// AddNCE adds the entry dn, and makes it the NCE of the naming context root.
func (s *Server) AddNCE(t testing.TB, root, dn string) {
	t.Helper()
	if dn != root {
		s.Load(t, containerLDIF(dn))
	}
	s.Load(t, "dn: "+root+"\nchangetype: modify\nadd: objectClass\nobjectClass: fedfsNsdbContainerInfo\n-\n"+
		"add: fedfsNceDN\nfedfsNceDN: "+dn+"\n")
}

// Delete removes an entry and all that is below it.
func (s *Server) Delete(t testing.TB, dn string) {
	t.Helper()
	entries := strings.Split(strings.TrimSpace(s.Search(t, "-b", dn, "1.1")), "\n\n")
	slices.SortFunc(entries, func(a, b string) int { return len(b) - len(a) })
	for i := range entries {
		entries[i] += "\nchangetype: delete\n"
	}
	s.Load(t, entries...)
}

// FSNDN returns the name of an FSN's entry (RFC 7532 4.2.2.2).
func FSNDN(nce string, fsn uuid.UUID) string { return fmt.Sprintf("fedfsFsnUuid=%s,%s", fsn, nce) }

// FSLDN returns the name of an FSL's entry (RFC 7532 4.2.2.3).
func FSLDN(nce string, fsn, fsl uuid.UUID) string {
	return fmt.Sprintf("fedfsFslUuid=%s,%s", fsl, FSNDN(nce, fsn))
}

// FilesetLDIF returns the records that AddFileset loads.
func FilesetLDIF(nce string, fsn uuid.UUID, ttl uint32, uris ...string) string {
	ldif := FSNLDIF(nce, fsn, ttl) + "\n"
	for i, uri := range uris {
		order := min(i, 255)
		ldif += FSLLDIF(nce, fsn, uuid.New(), uri,
			fmt.Sprint("fedfsNfsReadOrder: ", order), fmt.Sprint("fedfsNfsWriteOrder: ", order)) + "\n"
	}
	return ldif
}

// FSNLDIF returns the record of an FSN (RFC 7532 5.1.1.1).
func FSNLDIF(nce string, fsn uuid.UUID, ttl uint32) string {
	return fmt.Sprintf("dn: %s\nobjectClass: fedfsFsn\nfedfsFsnUuid: %s\nfedfsFsnTTL: %d\n", FSNDN(nce, fsn), fsn, ttl)
}

// FSLLDIF returns the record of an NFS FSL with the values of RFC 7532 5.1.3.2. The
// URI is stored as it is. Lines such as "fedfsNfsReadRank: 3" replace or add values.
func FSLLDIF(nce string, fsn, fsl uuid.UUID, uri string, lines ...string) string {
	defaults := []string{
		"dn: " + FSLDN(nce, fsn, fsl), "objectClass: fedfsNfsFsl",
		"fedfsFslUuid: " + fsl.String(), "fedfsFsnUuid: " + fsn.String(),
		"fedfsNfsURI:: " + base64.StdEncoding.EncodeToString([]byte(uri)),
		"fedfsNfsCurrency: -1", "fedfsNfsGenFlagWritable: FALSE", "fedfsNfsGenFlagGoing: FALSE",
		"fedfsNfsGenFlagSplit: TRUE", "fedfsNfsTransFlagRdma: TRUE",
		"fedfsNfsClassSimul: 0", "fedfsNfsClassHandle: 0", "fedfsNfsClassFileid: 0",
		"fedfsNfsClassWritever: 0", "fedfsNfsClassChange: 0", "fedfsNfsClassReaddir: 0",
		"fedfsNfsReadRank: 0", "fedfsNfsReadOrder: 0", "fedfsNfsWriteRank: 0", "fedfsNfsWriteOrder: 0",
		"fedfsNfsVarSub: FALSE", "fedfsNfsValidFor: 0",
	}
	for _, line := range lines {
		name, _, _ := strings.Cut(line, ":")
		defaults = slices.DeleteFunc(defaults, func(d string) bool { return strings.HasPrefix(d, name+":") })
	}
	return strings.Join(append(defaults, lines...), "\n") + "\n"
}

// ReferralLDIF returns the record of a referral object (RFC 3296) with the given URLs.
func ReferralLDIF(dn string, urls ...string) string {
	kind, value := firstRDN(dn)
	return fmt.Sprintf("dn: %s\nobjectClass: referral\nobjectClass: extensibleObject\n%s: %s\nref: %s\n",
		dn, kind, value, strings.Join(urls, "\nref: "))
}

// containerLDIF returns the record of a plain entry named by dc, o or ou. Its classes
// come last, because slapadd takes more of them only on adjacent lines.
func containerLDIF(dn string) string {
	kind, value := firstRDN(dn)
	classes := map[string]string{
		"dc": "o: " + value + "\nobjectClass: organization\nobjectClass: dcObject",
		"o":  "objectClass: organization",
		"ou": "objectClass: organizationalUnit",
	}
	return fmt.Sprintf("dn: %s\n%s: %s\n%s\n", dn, kind, value, classes[kind])
}

func firstRDN(dn string) (kind, value string) {
	rdn, _, _ := strings.Cut(dn, ",")
	kind, value, _ = strings.Cut(rdn, "=")
	return kind, value
}
