package gss

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/types"
)

// maxFile limits keytabs, ticket caches and configuration files.
const maxFile = 16 << 20

// emptyKeytab is the header that stays when the last key has been removed.
const emptyKeytab = "\x05\x02"

// longTermKey is an entry of a keytab.
type longTermKey struct {
	owner   principal
	version uint32
	types.EncryptionKey
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFile+1))
	if err == nil && len(data) > maxFile {
		err = fmt.Errorf("%s is over %d bytes", path, maxFile)
	}
	return data, err
}

// readKeytab returns the AES keys of a keytab, newest first.
func readKeytab(name string) ([]longTermKey, error) {
	data, err := readFile(strings.TrimPrefix(name, "FILE:"))
	if err != nil {
		return nil, fmt.Errorf("keytab: %w", err)
	}
	var table keytab.Keytab
	if string(data) != emptyKeytab && !decode(&table, data) {
		return nil, fmt.Errorf("keytab: %s is damaged, or is no keytab", name)
	}
	var keys []longTermKey
	for _, e := range table.Entries {
		if usable(e.Key) {
			keys = append(keys, longTermKey{principal{e.Principal.Components, e.Principal.Realm}, e.KVNO, e.Key})
		}
	}
	slices.SortStableFunc(keys, func(a, b longTermKey) int { return cmp.Compare(b.version, a.version) })
	return keys, nil
}

func keysOf(service string, keys []longTermKey) []longTermKey {
	return slices.DeleteFunc(slices.Clone(keys), func(k longTermKey) bool { return !k.owner.isService(service) })
}

// ServiceNames returns the principals SERVICE/HOST@REALM that have an AES key in a keytab.
func ServiceNames(keytab, service string) ([]string, error) {
	keys, err := readKeytab(keytab)
	var names []string
	for _, key := range keysOf(service, keys) {
		names = append(names, key.owner.String())
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

// MachinePrincipal returns the principal with which a machine logs in, or "" if the keytab has none.
// The order is that of rpc.gssd(8). Active Directory lets only the first, NAME$, log in.
func MachinePrincipal(keytab string) string {
	keys, _ := readKeytab(keytab) // the login will tell
	for _, service := range []string{"", "root", "nfs", "host"} {
		for _, key := range keys {
			if p := key.owner; p.isService(service) || service == "" && len(p.parts) == 1 && strings.HasSuffix(p.parts[0], "$") {
				return p.String()
			}
		}
	}
	return ""
}

// MachineCredentials returns those that rpc.gssd would use, or else the caller's tickets.
func MachineCredentials() Credentials {
	const keytab = "/etc/krb5.keytab"
	if name := MachinePrincipal(keytab); name != "" {
		return Credentials{Keytab: keytab, Principal: name}
	}
	return Credentials{}
}

// CallerCredentials returns the caller's tickets or, if there are none, MachineCredentials.
func CallerCredentials(ctx context.Context) (own Credentials) {
	p, err := own.profile()
	if err == nil {
		_, err = own.tickets(ctx, p)
	}
	if err != nil {
		return MachineCredentials()
	}
	return own
}
