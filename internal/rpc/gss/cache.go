package gss

import (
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

const defaultCache = "FILE:/tmp/krb5cc_%{uid}"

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

// cacheFile returns the file behind a cache's name.
func cacheFile(name string) (string, error) {
	kind, rest, typed := strings.Cut(name, ":")
	switch {
	case !typed || strings.Contains(kind, "/"):
		return name, nil
	case kind == "FILE":
		return rest, nil
	case kind == "DIR" && strings.HasPrefix(rest, ":"):
		return rest[1:], nil
	case kind == "DIR":
		primary, err := readFile(filepath.Join(rest, "primary"))
		if errors.Is(err, fs.ErrNotExist) {
			return filepath.Join(rest, "tkt"), nil
		}
		return filepath.Join(rest, strings.TrimSpace(string(primary))), err
	}
	return "", fmt.Errorf("kerberos: the ticket cache %q is of type %s, and only FILE and DIR can be read; "+
		"set KRB5CCNAME=FILE:$(mktemp) and run kinit, or use a keytab", name, kind)
}

// readCache returns the owner of a ticket cache, and the owner's tickets.
func readCache(name string) (principal, []ticket, error) {
	path, err := cacheFile(name)
	if err != nil {
		return principal{}, nil, err
	}
	data, err := readFile(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(data) == 0 {
		return principal{}, nil, fmt.Errorf("kerberos: there are no tickets in %s; run kinit, or use a keytab", path)
	} else if err != nil {
		return principal{}, nil, fmt.Errorf("kerberos: ticket cache: %w", err)
	}
	var cache credentials.CCache
	if !decode(&cache, data) {
		return principal{}, nil, fmt.Errorf("kerberos: %s is damaged, or is no ticket cache; run kinit", path)
	}
	owner := principal{cache.GetClientPrincipalName().NameString, cache.GetClientRealm()}
	var tickets []ticket
	for _, c := range cache.GetEntries() {
		t := ticket{client: principal{c.Client.PrincipalName.NameString, c.Client.Realm}, key: c.Key, ends: c.EndTime}
		if t.client.equal(owner) && !c.IsSKey && decode(&t.sealed, c.Ticket) && len(t.sealed.SName.NameString) > 0 {
			// The cache's own note of the server lacks the realm after a referral.
			t.server = principal{t.sealed.SName.NameString, t.sealed.Realm}
			tickets = append(tickets, t)
		}
	}
	return owner, tickets, nil
}
