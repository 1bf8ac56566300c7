//go:build linux

package nsdb

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

// exampleFSL is the FSL of RFC 7532 5.1.3.1, with a loopback address for its host.
const exampleFSL = `objectClass: fedfsNfsFsl
fedfsFslUuid: ba89a802-41a9-44cf-8447-dda367590eb3
fedfsFsnUuid: e8c4761c-eb3b-4307-86fc-f702da197966
fedfsNfsURI: nfs://127.0.0.2:20049//tmp/fsl_path
fedfsNfsCurrency: 0
fedfsNfsGenFlagWritable: TRUE
fedfsNfsGenFlagGoing: FALSE
fedfsNfsGenFlagSplit: FALSE
fedfsNfsTransFlagRdma: FALSE
fedfsNfsClassSimul: 1
fedfsNfsClassHandle: 0
fedfsNfsClassFileid: 1
fedfsNfsClassWritever: 1
fedfsNfsClassChange: 1
fedfsNfsClassReaddir: 9
fedfsNfsReadRank: 7
fedfsNfsReadOrder: 8
fedfsNfsWriteRank: 5
fedfsNfsWriteOrder: 6
fedfsNfsVarSub: FALSE
fedfsNfsValidFor: 300
fedfsAnnotation: "foo" = "bar"
fedfsDescr: This is a description.
`

// exampleInfo is its fs_locations_info at /proj/a, written out from RFC 5661 11.10.
const exampleInfo = "" +
	"\x00\x00\x00\x00" + // fli_flags
	"\x00\x00\x01\x2c" + // fli_valid_for
	"\x00\x00\x00\x02" + "\x00\x00\x00\x04proj" + "\x00\x00\x00\x01a\x00\x00\x00" + // fli_fs_root
	"\x00\x00\x00\x01" + // one item
	"\x00\x00\x00\x01" + // with one server
	"\x00\x00\x00\x00" + // fls_currency
	"\x00\x00\x00\x0c" + // fls_info:
	"\x01\x00" + // writable; no RDMA
	"\x01\x00\x01\x01\x01\x09" + // the classes
	"\x07\x05\x08\x06" + // read rank, write rank, read order, write order
	"\x00\x00\x00\x0f127.0.0.2.78.81\x00" + // fls_server, with port 78 * 256 + 81
	"\x00\x00\x00\x02" + "\x00\x00\x00\x03tmp\x00" + "\x00\x00\x00\x08fsl_path" // fli_rootpath

// TestExampleFSL follows the RFC's example from slapd to the wire. The calls are
// encoded and the replies decoded by Buildbarn's code, not ours.
func TestExampleFSL(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{})
	fsn, fsl := uuid.MustParse("e8c4761c-eb3b-4307-86fc-f702da197966"), uuid.MustParse("ba89a802-41a9-44cf-8447-dda367590eb3")
	nsdb.Load(t, slapd.FSNLDIF(nsdb.NCE, fsn, 300), "dn: "+slapd.FSLDN(nsdb.NCE, fsn, fsl)+"\n"+exampleFSL)
	g := lab.StartGateway(t, lab.GatewayConfig{})
	rig.AddLDAPJunction(t, g, "/proj/a", fedfs.FSN{UUID: fsn, NSDB: nsdb.Name})

	for _, minor := range []uint32{1, 2} {
		t.Run(fmt.Sprint("4.", minor), func(t *testing.T) {
			mask := []uint32{0, 0, 1 << (nfsv4.FATTR4_FS_LOCATIONS_INFO - 64)}
			last := rig.InSession(t, g.Addr(), minor,
				&nfsv4.NfsArgop4_OP_PUTROOTFH{},
				&nfsv4.NfsArgop4_OP_LOOKUP{Oplookup: nfsv4.Lookup4args{Objname: "proj"}},
				&nfsv4.NfsArgop4_OP_LOOKUP{Oplookup: nfsv4.Lookup4args{Objname: "a"}},
				&nfsv4.NfsArgop4_OP_GETATTR{Opgetattr: nfsv4.Getattr4args{AttrRequest: mask}})
			got := last.(*nfsv4.NfsResop4_OP_GETATTR).Opgetattr.(*nfsv4.Getattr4res_NFS4_OK).Resok4.ObjAttributes
			if !slices.Equal(got.Attrmask, mask) || string(got.AttrVals) != exampleInfo {
				t.Errorf("got  %x % x\nwant %x % x", got.Attrmask, got.AttrVals, mask, exampleInfo)
			}
			var info nfsv4.FsLocationsInfo4
			if n, err := info.ReadFrom(bytes.NewReader(got.AttrVals)); err != nil || int(n) != len(got.AttrVals) {
				t.Errorf("decoded %d of %d bytes: %v", n, len(got.AttrVals), err)
			}
		})
	}
}
