package gss

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/jcmturner/gokrb5/v8/credentials"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

const (
	defaultCache = "FILE:/tmp/krb5cc_%{uid}"
	// cacheHeader starts a file of version 4. Keyrings and KCM hold the same records as follow it there.
	cacheHeader = "\x05\x04\x00\x00"
)

var errCacheSize = fmt.Errorf("it is over %d bytes", maxFile)

// ticket is a ticket with what its holder knows about it.
type ticket struct {
	client, server principal
	sealed         messages.Ticket
	key            types.EncryptionKey
	ends           time.Time
}

// expandCacheName fills in the parameters that krb5.conf may have in a cache's name.
func expandCacheName(name string) string {
	uid := strconv.Itoa(os.Getuid())
	return strings.NewReplacer("%{uid}", uid, "%{USERID}", uid, "%{euid}", strconv.Itoa(os.Geteuid()), "%{TEMP}", os.TempDir()).Replace(name)
}

// cacheContent returns what a cache holds, in the form of a file.
func (p profile) cacheContent(ctx context.Context, name string) ([]byte, error) {
	kind, rest, typed := strings.Cut(name, ":")
	switch {
	case !typed || strings.Contains(kind, "/"):
		return readFile(name)
	case kind == "FILE":
		return readFile(rest)
	case kind == "DIR" && strings.HasPrefix(rest, ":"):
		return readFile(rest[1:])
	case kind == "DIR":
		primary, err := readFile(filepath.Join(rest, "primary"))
		if errors.Is(err, fs.ErrNotExist) {
			primary = []byte("tkt")
		} else if err != nil {
			return nil, err
		}
		return readFile(filepath.Join(rest, strings.TrimSpace(string(primary))))
	case kind == "KEYRING":
		return readKeyring(rest)
	case kind == "KCM":
		return readKCM(ctx, p.option("kcm_socket"), rest)
	}
	return nil, errors.New("only FILE, DIR, KEYRING and KCM can be read; set KRB5CCNAME=FILE:$(mktemp) and run kinit, or use a keytab")
}

// readCache returns the owner of a ticket cache, and the owner's tickets.
func (p profile) readCache(ctx context.Context, name string) (principal, []ticket, error) {
	data, err := p.cacheContent(ctx, name)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(data) == 0 {
		return principal{}, nil, fmt.Errorf("kerberos: there are no tickets in %s; run kinit, or use a keytab", name)
	} else if err != nil {
		return principal{}, nil, fmt.Errorf("kerberos: the ticket cache %s: %w", name, err)
	}
	var cache credentials.CCache
	if !decode(&cache, data) {
		return principal{}, nil, fmt.Errorf("kerberos: %s is damaged, or is no ticket cache; run kinit", name)
	}
	owner := principal{cache.GetClientPrincipalName().NameString, cache.GetClientRealm()}
	var tickets []ticket
	for _, c := range cache.GetEntries() {
		t := ticket{client: principal{c.Client.PrincipalName.NameString, c.Client.Realm}, key: c.Key, ends: c.EndTime}
		if t.client.equal(owner) && !c.IsSKey && decode(&t.sealed, c.Ticket) && len(t.sealed.SName.NameString) > 0 {
			// The cache's own note of the server lacks the realm after a referral.
			t.server = serverOf(t.sealed)
			tickets = append(tickets, t)
		}
	}
	return owner, tickets, nil
}
