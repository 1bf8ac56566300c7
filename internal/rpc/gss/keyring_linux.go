package gss

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// The keys that MIT keeps beside the tickets.
const (
	primaryKey = "krb_ccache:primary" // a version and a length, then the name of the collection's current cache
	ownerKey   = "__krb5_princ__"
	offsetsKey = "__krb5_time_offsets__"
)

// readKeyring returns a cache in the kernel, [ANCHOR:]COLLECTION[:CACHE], in the form of a file.
func readKeyring(name string) ([]byte, error) {
	// Only a key's possessor may read it, and possession is a thread's.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	file, err := readKeys(name)
	if keyIsGone(err) {
		return nil, fs.ErrNotExist
	}
	return file, err
}

func keyIsGone(err error) bool {
	return errors.Is(err, unix.ENOKEY) || errors.Is(err, unix.EKEYEXPIRED) || errors.Is(err, unix.EKEYREVOKED)
}

func readKeys(name string) ([]byte, error) {
	cache, err := findKeyring(name)
	if err != nil {
		return nil, err
	}
	owner, err := readNamedKey(cache, ownerKey)
	if err != nil {
		return nil, err
	}
	ids, err := readKey(cache)
	if err != nil {
		return nil, err
	}
	file := append([]byte(cacheHeader), owner...)
	for raw := range slices.Chunk(ids, 4) {
		id := int(binary.NativeEndian.Uint32(raw))
		about, err := unix.KeyctlString(unix.KEYCTL_DESCRIBE, id)
		var credential []byte
		if err == nil && !strings.HasSuffix(about, ";"+ownerKey) && !strings.HasSuffix(about, ";"+offsetsKey) {
			credential, err = readKey(id)
		}
		if err != nil && !keyIsGone(err) { // a key expires with its ticket
			return nil, err
		}
		if file = append(file, credential...); len(file) > maxFile {
			return nil, errCacheSize
		}
	}
	return file, nil
}

func findKeyring(name string) (int, error) {
	anchor, rest, anchored := strings.Cut(name, ":")
	if !anchored {
		anchor, rest = "legacy", name
	}
	collectionName, cacheName, _ := strings.Cut(rest, ":")
	collection, err := findCollection(anchor, collectionName)
	if err != nil {
		return 0, err
	}
	if cacheName == "" {
		primary, err := readNamedKey(collection, primaryKey)
		if err != nil && !keyIsGone(err) {
			return 0, err
		}
		cacheName = cmp.Or(string(primary[min(8, len(primary)):]), collectionName, "tkt")
	}
	return unix.KeyctlSearch(collection, "keyring", cacheName, 0)
}

// findCollection links what it finds outside the session to the process's keyring, to possess it.
func findCollection(anchor, name string) (int, error) {
	switch anchor {
	case "session", "legacy":
		return unix.KeyctlSearch(unix.KEY_SPEC_SESSION_KEYRING, "keyring", "_krb_"+name, 0)
	case "user":
		return unix.KeyctlSearch(unix.KEY_SPEC_USER_KEYRING, "keyring", "_krb_"+name, unix.KEY_SPEC_PROCESS_KEYRING)
	case "persistent":
		uid, err := strconv.ParseUint(cmp.Or(name, strconv.Itoa(os.Geteuid())), 10, 32)
		if err != nil {
			return 0, fmt.Errorf("%q is not a user's number", name)
		}
		ring, err := unix.KeyctlInt(unix.KEYCTL_GET_PERSISTENT, int(uid), unix.KEY_SPEC_PROCESS_KEYRING, 0, 0)
		if errors.Is(err, unix.ENOTSUP) && int(uid) == os.Geteuid() { // MIT's way out on a kernel without them
			ring, err = unix.KEY_SPEC_USER_KEYRING, nil
		}
		if err != nil {
			return 0, err
		}
		return unix.KeyctlSearch(ring, "keyring", "_krb", unix.KEY_SPEC_PROCESS_KEYRING)
	}
	return 0, errors.New("only persistent, user and session keyrings pass from kinit to another program")
}

func readNamedKey(ring int, name string) ([]byte, error) {
	id, err := unix.KeyctlSearch(ring, "user", name, 0)
	if err != nil {
		return nil, err
	}
	return readKey(id)
}

func readKey(id int) (value []byte, err error) {
	for { // until the buffer is large enough; the kernel bounds a key
		size, err := unix.KeyctlBuffer(unix.KEYCTL_READ, id, value, 0)
		if err != nil {
			return nil, err
		} else if size <= len(value) {
			return value[:size], nil
		}
		value = make([]byte, size)
	}
}
