package resolver

import (
	"fmt"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// The names of RFC 7532 4.2 that the code uses by themselves.
const (
	attrClass      = "objectClass"
	attrUUID       = "fedfsUuid"
	attrFSN        = "fedfsFsnUuid"
	attrFSL        = "fedfsFslUuid"
	attrTTL        = "fedfsFsnTTL"
	attrNCE        = "fedfsNceDN"
	attrAnnotation = "fedfsAnnotation"
	attrDescr      = "fedfsDescr"
	attrURI        = "fedfsNfsURI"

	classContainerInfo = "fedfsNsdbContainerInfo"
	classFSN           = "fedfsFsn"
	classFSL           = "fedfsFsl"
	classNFSFSL        = "fedfsNfsFsl"
)

const (
	oidArc = "1.3.6.1.4.1.31103.1."

	uuidRules = "EQUALITY uuidMatch ORDERING uuidOrderingMatch SYNTAX 1.3.6.1.1.16.1"
	textRules = "EQUALITY caseIgnoreMatch ORDERING caseIgnoreOrderingMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.15"

	single  = " SINGLE-VALUE"
	integer = "EQUALITY integerMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.27" + single
	boolean = "EQUALITY booleanMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.7" + single
)

// definition is an attribute type or an object class.
type definition struct {
	oid         int // under oidArc
	name, about string
	rules       string
	// field says where an attribute of an NFS FSL goes. It is nil for the others.
	field func(*fedfs.Info) field
}

var attributes = []definition{
	{1, attrUUID, "Supertype of the FedFS identifiers", uuidRules + single, nil},
	{4, attrFSN, "Identifies a fileset", "SUP " + attrUUID + single, nil},
	{8, attrFSL, "Identifies one location of a fileset", "SUP " + attrUUID + single, nil},
	{11, attrTTL, "Seconds for which the locations may be cached", integer, nil},
	{12, attrAnnotation, "A quoted key and a quoted value", "SUP name", nil},
	{13, attrDescr, "Free text for people", "SUP name", nil},
	{14, attrNCE, "The entry under which this naming context keeps filesets",
		"EQUALITY distinguishedNameMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.12" + single, nil},
	{120, attrURI, "Server and path, as an NFS URI", "SUP labeledURI" + single, nil},
	{103, "fedfsNfsCurrency", "Seconds behind the master copy, negative if unknown", integer,
		func(i *fedfs.Info) field { return number[int32]{&i.Currency} }},
	{104, "fedfsNfsGenFlagWritable", "Clients may write here", boolean,
		func(i *fedfs.Info) field { return flag{&i.Writable} }},
	{105, "fedfsNfsGenFlagGoing", "This location will soon be withdrawn", boolean,
		func(i *fedfs.Info) field { return flag{&i.Going} }},
	{106, "fedfsNfsGenFlagSplit", "This location may consist of several file systems", boolean,
		func(i *fedfs.Info) field { return flag{&i.Split} }},
	{107, "fedfsNfsTransFlagRdma", "Clients may try RDMA", boolean,
		func(i *fedfs.Info) field { return flag{&i.RDMA} }},
	{108, "fedfsNfsClassSimul", "Equal for locations that can be used together", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ClassSimul} }},
	{109, "fedfsNfsClassHandle", "Equal for locations that share filehandles", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ClassHandle} }},
	{110, "fedfsNfsClassFileid", "Equal for locations that share fileids", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ClassFileid} }},
	{111, "fedfsNfsClassWritever", "Equal for locations that share write verifiers", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ClassWritever} }},
	{112, "fedfsNfsClassChange", "Equal for locations that share change attributes", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ClassChange} }},
	{113, "fedfsNfsClassReaddir", "Equal for locations that share READDIR cookies", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ClassReaddir} }},
	{114, "fedfsNfsReadRank", "Readers use the lowest rank that is available", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ReadRank} }},
	{115, "fedfsNfsReadOrder", "Preference within a read rank, lowest first", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.ReadOrder} }},
	{116, "fedfsNfsWriteRank", "Writers use the lowest rank that is available", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.WriteRank} }},
	{117, "fedfsNfsWriteOrder", "Preference within a write rank, lowest first", integer,
		func(i *fedfs.Info) field { return number[uint8]{&i.WriteOrder} }},
	{118, "fedfsNfsVarSub", "Clients expand variables in the path", boolean,
		func(i *fedfs.Info) field { return flag{&i.VarSub} }},
	// RFC 7532 7.2 says 119, but deployed directories have the 19 of its schema (4.2.1.25).
	{19, "fedfsNfsValidFor", "Seconds after which clients should ask again", integer,
		func(i *fedfs.Info) field { return number[int32]{&i.ValidFor} }},
}

func classes() []definition {
	must := func(names ...string) string { return " MUST ( " + strings.Join(names, " $ ") + " )" }
	const notes = " MAY ( " + attrAnnotation + " $ " + attrDescr + " )"
	nfs := []string{attrURI}
	for _, a := range attributes {
		if a.field != nil {
			nfs = append(nfs, a.name)
		}
	}
	return []definition{
		{1001, classContainerInfo, "Marks a naming context that holds filesets",
			"SUP top AUXILIARY" + must(attrNCE) + notes, nil},
		{1002, classFSN, "A fileset name", "SUP top STRUCTURAL" + must(attrFSN, attrTTL) + notes, nil},
		{1003, classFSL, "A fileset location, for any protocol", "SUP top ABSTRACT" + must(attrFSL, attrFSN) + notes, nil},
		{1004, classNFSFSL, "A fileset location on an NFS server", "SUP " + classFSL + " STRUCTURAL" + must(nfs...), nil},
	}
}

const schemaHeading = "# The FedFS schema of RFC 7532 section 4.2. It needs the core schema.\n"

const onlyOpenLDAP = "# For OpenLDAP only: it would keep 389 Directory Server from starting.\n"

// SchemaConf returns the FedFS schema as a file for slapd.conf to include.
func SchemaConf() string {
	return schemaHeading + onlyOpenLDAP + formatSchema("\nattributetype", "\nobjectclass")
}

// SchemaLDIF returns the FedFS schema as an entry to add under OpenLDAP's cn=config.
func SchemaLDIF() string {
	return schemaHeading + onlyOpenLDAP + "dn: cn=fedfs,cn=schema,cn=config\nobjectClass: olcSchemaConfig\ncn: fedfs\n" +
		formatSchema("olcAttributeTypes:", "olcObjectClasses:")
}

// Schema389 returns the FedFS schema as a file for the schema directory of an instance of
// 389 Directory Server. Its UUIDs are text in any letter case: with the syntax of RFC 4530,
// that server adds no FSN, and does not start again.
func Schema389() string {
	return schemaHeading + "dn: cn=schema\n" + strings.Replace(formatSchema("attributeTypes:", "objectClasses:"), uuidRules, textRules, 1)
}

func formatSchema(attributeKey, classKey string) string {
	var b strings.Builder
	write := func(key string, definitions []definition) {
		for _, d := range definitions {
			// Two spaces continue a line in both forms: LDIF drops the first.
			fmt.Fprintf(&b, "%s ( %s%d NAME '%s'\n  DESC '%s'\n  %s )\n",
				key, oidArc, d.oid, d.name, d.about, strings.ReplaceAll(d.rules, " $ ", "\n    $ "))
		}
	}
	write(attributeKey, attributes)
	write(classKey, classes())
	return b.String()
}
