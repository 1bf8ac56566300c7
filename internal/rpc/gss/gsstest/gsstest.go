// Package gsstest stands in for a KDC in tests that need only Go, or fake time, or a
// ticket that no KDC would issue. A principal's key follows from its name.
package gsstest

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana"
	"github.com/jcmturner/gokrb5/v8/iana/asnAppTag"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/iana/trtype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"

	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// Realm is that of every service.
const Realm = "FEDGATE.TEST"

// Key is a long-term key.
type Key struct {
	Principal string // without the realm
	Version   uint8  // the default is 1
	Type      int32  // the default is 18
}

func (k Key) version() uint8 { return cmp.Or(k.Version, 1) }

func (k Key) value() types.EncryptionKey {
	keyType := cmp.Or(k.Type, etypeID.AES256_CTS_HMAC_SHA1_96)
	sum := sha256.Sum256(fmt.Append(nil, k.Principal, k.version(), keyType))
	if keyType == etypeID.AES256_CTS_HMAC_SHA1_96 || keyType == etypeID.AES256_CTS_HMAC_SHA384_192 {
		return types.EncryptionKey{KeyType: keyType, KeyValue: sum[:]}
	}
	return types.EncryptionKey{KeyType: keyType, KeyValue: sum[:16]}
}

// Keytab returns a new keytab file.
func Keytab(t testing.TB, keys ...Key) (path string) {
	t.Helper()
	file := record{5, 2}
	for _, k := range keys {
		parts, key := strings.Split(k.Principal, "/"), k.value()
		entry := record{}.short(len(parts))
		for _, text := range append([]string{Realm}, parts...) {
			entry = append(entry.short(len(text)), text...)
		}
		entry = append(entry.long(int(nametype.KRB_NT_PRINCIPAL), 0), k.version())
		file = file.data(append(entry.short(int(key.KeyType)).short(len(key.KeyValue)), key.KeyValue...))
	}
	return write(t, file)
}

// Ticket describes a service ticket.
type Ticket struct {
	Client  string // without the realm
	Service Key
	Life    time.Duration // the default is an hour
	// Label is the service's name on the ticket, if it is not that of its key.
	Label string
	// ClientRealm is Realm by default. Transited lists the realms on the way from it, unchecked.
	ClientRealm, Transited string
	// ClaimedRealm is the client's realm as its ticket cache has it. The default is the true one.
	ClaimedRealm string
	// Edit, if not nil, changes what is sealed in the ticket.
	Edit func(*messages.EncTicketPart)
}

// Name returns the service's name on the ticket.
func (d Ticket) Name() string { return cmp.Or(d.Label, d.Service.Principal) }

// Credentials returns a new ticket cache that holds the ticket and no other.
func (d Ticket) Credentials(t testing.TB) gss.Credentials {
	t.Helper()
	now := time.Now().UTC().Truncate(time.Second)
	ends := now.Add(cmp.Or(d.Life, time.Hour))
	part := messages.EncTicketPart{
		Flags: types.NewKrbFlags(), Key: Key{Principal: "session of " + d.Client, Type: d.Service.Type}.value(),
		CRealm: cmp.Or(d.ClientRealm, Realm), CName: types.NewPrincipalName(nametype.KRB_NT_PRINCIPAL, d.Client), AuthTime: now, EndTime: ends,
		Transited: messages.TransitedEncoding{TRType: trtype.DOMAIN_X500_COMPRESS, Contents: []byte(d.Transited)},
	}
	if d.Edit != nil {
		d.Edit(&part)
	}
	plain, err := asn1.Marshal(part)
	must(t, err)
	ticket := messages.Ticket{TktVNO: iana.PVNO, Realm: Realm, SName: types.NewPrincipalName(nametype.KRB_NT_PRINCIPAL, d.Name())}
	ticket.EncPart, err = crypto.GetEncryptedData(asn1tools.AddASNAppTag(plain, asnAppTag.EncTicketPart),
		d.Service.value(), keyusage.KDC_REP_TICKET, int(d.Service.version()))
	must(t, err)
	sealed, err := ticket.Marshal()
	must(t, err)

	client := record{}.name(cmp.Or(d.ClaimedRealm, part.CRealm), part.CName)
	file := append(append(record{5, 4, 0, 0}, client...), client...).name(Realm, ticket.SName)
	file = file.short(int(part.Key.KeyType)).data(part.Key.KeyValue).long(int(now.Unix()), int(now.Unix()), int(ends.Unix()), 0)
	file = append(file, 0).long(0, 0, 0).data(sealed).data(nil) // no flags, addresses or authorisation data
	return gss.Credentials{Cache: write(t, file), Config: os.DevNull}
}

// record builds the big-endian formats of MIT's files.
type record []byte

func (r record) short(n int) record { return binary.BigEndian.AppendUint16(r, uint16(n)) }

func (r record) long(values ...int) record {
	for _, n := range values {
		r = binary.BigEndian.AppendUint32(r, uint32(n))
	}
	return r
}

func (r record) data(b []byte) record { return append(r.long(len(b)), b...) }

func (r record) name(realm string, name types.PrincipalName) record {
	r = r.long(int(name.NameType), len(name.NameString)).data([]byte(realm))
	for _, part := range name.NameString {
		r = r.data([]byte(part))
	}
	return r
}

func write(t testing.TB, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "krb5")
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
