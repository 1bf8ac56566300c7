package resolver

import (
	"cmp"
	"fmt"
	"strings"
	"unicode"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// Access is the least that a Resolver must be allowed to read, as rules for a server.
// They leave the rights of others to the server's other rules.
type Access struct {
	// Conf is for a database section of slapd.conf, and LDIF the same for OpenLDAP's cn=config.
	Conf string
	LDIF string
	// ACI is a change for 389 Directory Server.
	ACI string
}

// LeastAccess returns the rules that let reader, or an anonymous client if that is empty, resolve
// the FSNs of an NCE. The naming context defaults to the NCE's parent.
func LeastAccess(nce, context, reader string) (Access, error) {
	for _, text := range []string{nce, context, reader} {
		if _, err := ldapconn.ParseDN(text); err != nil {
			return Access{}, fmt.Errorf("%w: %w", ErrInvalid, err)
		}
		// Each server has its own escapes, wildcards and macros.
		if strings.ContainsAny(text, `"\*()[]$?;+|&%#`) || strings.ContainsFunc(text, unicode.IsControl) {
			return Access{}, fmt.Errorf("%w: %q has a character that is special in a rule; print the rules for a plainer DN, and edit them", ErrInvalid, text)
		}
	}
	dn, _ := ldapconn.ParseDN(nce)
	context = cmp.Or(context, dn.Tail(max(dn.Len()-1, 1)).String())
	if root, _ := ldapconn.ParseDN(context); dn.Len() == 0 || !dn.Within(root) {
		return Access{}, fmt.Errorf("%w: the NCE %q is not in the naming context %q", ErrInvalid, nce, context)
	}
	kind, value := dn.Leaf()
	filesets := fmt.Sprintf("(|(%s=%s)(%s=%s)(%[3]s=%[5]s)(%[3]s=referral))", kind, value, attrClass, classFSN, classFSL)
	fields := []string{attrClass, "ref"}
	for _, a := range attributes {
		if a.name != attrUUID && a.name != attrNCE {
			fields = append(fields, a.name)
		}
	}

	who := "anonymous"
	if reader != "" {
		who = `dn.exact="` + reader + `"`
	}
	const needs = "# The root DSE's namingContexts must be readable too, as it is by default.\n"
	a := Access{
		Conf: "# OpenLDAP: for the database's section of slapd.conf, before its other access lines.\n" +
			"# A database with no such line lets everyone read; with these alone, nothing else can be read.\n" + needs,
		LDIF: "# OpenLDAP: for ldapmodify. Change the dn if the naming context is in another database.\n" + needs +
			"dn: olcDatabase={1}mdb,cn=config\nchangetype: modify\nadd: olcAccess\n",
		ACI: "# 389 Directory Server: for ldapmodify.\n" + needs,
	}
	for i, what := range []string{
		fmt.Sprintf("dn.base=\"%s\"\n  attrs=entry,%s,%s", context, attrClass, attrNCE),
		fmt.Sprintf("dn.subtree=\"%s\"\n  filter=\"%s\"\n  attrs=entry,%s,ref,@%s,@%s", nce, filesets, attrClass, classFSN, classNFSFSL),
	} {
		rule := fmt.Sprintf("to %s\n  by %s read\n  by * break\n", what, who)
		a.Conf += "access " + rule
		a.LDIF += fmt.Sprintf("olcAccess: {%d}%s", i, rule)
	}
	aci := func(dn, name, filter string, fields ...string) string {
		return fmt.Sprintf("dn: %s\nchangetype: modify\nadd: aci\naci: (targetfilter=\"%s\")\n (targetattr=\"%s\")\n"+
			" (version 3.0; acl \"FedFS: %s\"; allow (read, search) userdn=\"ldap:///%s\";)\n",
			dn, filter, strings.Join(fields, "\n  || "), name, cmp.Or(reader, "anyone"))
	}
	a.ACI += aci(context, "find the NCE", "("+attrClass+"="+classContainerInfo+")", attrClass, attrNCE) + "\n" + aci(nce, "read filesets", filesets, fields...)
	return a, nil
}
