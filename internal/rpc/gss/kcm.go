package gss

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"net"
	"slices"
	"time"
)

// The protocol of sssd-kcm and of Heimdal's kcm.
const (
	defaultKCMSocket = "/var/run/.heim_org.h5l.kcm-socket"
	kcmVersion       = "\x02\x00"
	kcmIDSize        = 16
	kcmTimeout       = 30 * time.Second // systemd may have to start the daemon

	kcmGetPrincipal    = 8
	kcmListCredentials = 9
	kcmGetCredential   = 10
	kcmGetDefaultCache = 20

	// MIT's numbers for "no such entry", "no more entries" and "no such cache".
	kcmNotFound, kcmEnd, kcmNoCache = -1765328243, -1765328242, -1765328189
)

// readKCM returns a daemon's cache in the form of a file. The name "" is the caller's default cache.
func readKCM(ctx context.Context, socket, name string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, kcmTimeout)
	defer cancel()
	conn, hangUp, err := dial(ctx, "unix", cmp.Or(socket, defaultKCMSocket))
	if err != nil {
		// Not wrapped: a missing socket does not mean that there are no tickets.
		return nil, fmt.Errorf("the KCM daemon does not answer (%s); start it (on most systems it is sssd-kcm.socket), and run kinit", err.Error())
	}
	defer hangUp()
	if name == "" {
		reply, err := callKCM(conn, kcmGetDefaultCache, "")
		if err != nil {
			return nil, err
		}
		name = string(bytes.TrimRight(reply, "\x00"))
	}
	name += "\x00"
	owner, err := callKCM(conn, kcmGetPrincipal, name)
	if err != nil || len(owner) == 0 {
		return nil, err
	}
	ids, err := callKCM(conn, kcmListCredentials, name)
	if err != nil {
		return nil, err
	}
	file := append([]byte(cacheHeader), owner...)
	for id := range slices.Chunk(ids, kcmIDSize) {
		credential, err := callKCM(conn, kcmGetCredential, name+string(id))
		if err != nil {
			return nil, err
		}
		if file = append(file, credential...); len(file) > maxFile {
			return nil, errCacheSize
		}
	}
	return file, nil
}

func callKCM(conn net.Conn, operation uint16, args string) ([]byte, error) {
	request := append(binary.BigEndian.AppendUint16([]byte(kcmVersion), operation), args...)
	if _, err := conn.Write(withLength(request)); err != nil {
		return nil, err
	}
	// One status is the transport's. The other, which the length counts, is the operation's.
	var head struct {
		Length uint32
		Status int32
	}
	if err := binary.Read(conn, binary.BigEndian, &head); err != nil {
		return nil, err
	}
	if head.Status == 0 {
		if head.Length < 4 || head.Length > maxFile {
			return nil, fmt.Errorf("the KCM daemon sends a reply of %d bytes", head.Length)
		}
		if err := binary.Read(conn, binary.BigEndian, &head.Status); err != nil {
			return nil, err
		}
	}
	switch head.Status {
	case 0:
		reply := make([]byte, head.Length-4)
		_, err := io.ReadFull(conn, reply)
		return reply, err
	case kcmNotFound, kcmEnd, kcmNoCache:
		return nil, fs.ErrNotExist
	}
	return nil, fmt.Errorf("the KCM daemon refuses with the Kerberos error %d", head.Status)
}
