package rpcsecgss

import (
	"testing"

	"github.com/fedgate/fedgate/internal/gss"
	"github.com/fedgate/fedgate/internal/lab/kdc"
)

func TestRealTickets(t *testing.T) {
	for _, keyType := range []string{
		"aes128-cts-hmac-sha1-96", "aes256-cts-hmac-sha1-96", "aes128-cts-hmac-sha256-128", "aes256-cts-hmac-sha384-192",
	} {
		t.Run(keyType, func(t *testing.T) {
			k := kdc.Start(t, kdc.Config{EncryptionTypes: []string{keyType}})
			s := serve(t, ServerConfig{Keytab: k.Keytab(t, service)})
			for _, creds := range []gss.Credentials{
				{Config: k.ConfigFile, Cache: k.Login(t, "alice")},
				{Config: k.ConfigFile, Keytab: k.Keytab(t, "alice", "bob"), Principal: "alice"},
			} {
				for _, protection := range protections() {
					wantCaller(t, s.client(t, creds, protection), "alice@"+kdc.Realm, protection)
				}
			}
		})
	}
}
