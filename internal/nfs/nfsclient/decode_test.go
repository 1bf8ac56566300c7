package nfsclient

import (
	"errors"
	"slices"
	"testing"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

func words(vs ...uint32) []byte {
	var e xdr.Encoder
	for _, v := range vs {
		e.Uint32(v)
	}
	return e.Bytes()
}

// locationsReply is a COMPOUND4res for one GETATTR of fs_locations.
func locationsReply(values ...uint32) []byte {
	return append(words(0, 0, 1, 9, 0, 1, 1<<24, uint32(4*len(values))), words(values...)...)
}

func TestBadReplies(t *testing.T) {
	// Zeros are empty servers, and locations with no server and the root path.
	locations := func(n int) []byte {
		return locationsReply(append([]uint32{0, uint32(n)}, make([]uint32, 2*n)...)...)
	}
	servers := func(n int) []byte {
		return locationsReply(append([]uint32{0, 1, uint32(n)}, make([]uint32, n+1)...)...)
	}
	for name, tc := range map[string]struct {
		reply []byte
		want  error
	}{
		"most locations":      {locations(maxLocations), nil},
		"too many locations":  {locations(maxLocations + 1), ErrBadReply},
		"most servers":        {servers(maxServers), nil},
		"too many servers":    {servers(maxServers + 1), ErrBadReply},
		"empty":               {nil, ErrBadReply},
		"no results":          {words(0, 0, 0), ErrBadReply},
		"too many results":    {words(0, 0, 2, 9, 0, 0, 0, 9, 0, 0, 0), ErrBadReply},
		"another operation":   {words(0, 0, 1, 10, 0), ErrBadReply},
		"attribute not asked": {words(0, 0, 1, 9, 0, 1, 2, 4, 2), ErrBadReply},
		"bytes left over":     {locationsReply(0, 0, 0), ErrBadReply},
		"count that lies":     {locationsReply(0, 1000), ErrBadReply},
		"dots in a path":      {locationsReply(1, 2, 0x2e2e0000, 0), ErrBadReply},
		"minor version":       {words(10021, 0, 0), nfsproto.ErrMinorVersMismatch},
		"illegal operation":   {words(10044, 0, 1, 10044, 10044), nfsproto.ErrOpIllegal},
	} {
		op := getAttrs(nfsproto.BitmapOf(nfsproto.AttrFSLocations), new(Result), new(nfsproto.FileType))
		if err := decodeResults(tc.reply, []operation{op}); !errors.Is(err, tc.want) {
			t.Errorf("%s: %v, want %v", name, err, tc.want)
		}
	}
}

func TestInfoByte(t *testing.T) {
	s := InfoServer{Info: []byte{1, 0, 3}}
	if s.Byte(nfsproto.InfoClassSimul) != 3 || s.Byte(nfsproto.InfoClassHandle) != 0 {
		t.Error("wrong bytes")
	}
}

// FuzzResults reads a reply to a COMPOUND of every operation that has a decoder.
func FuzzResults(f *testing.F) {
	all := nfsproto.BitmapOf(nfsproto.AttrType, nfsproto.AttrFSLocations, nfsproto.AttrFSLocationsInfo)
	var attrs xdr.Encoder
	(&peer{current: "/a/junction"}).attributes(all, &attrs)
	id := []byte(peerSession)
	f.Add(slices.Concat(words(0, 0, 4, 53, 0), id, words(1, 0, 0, 0, 0), words(10, 0, 4, 1), words(9, 0), attrs.Bytes(),
		words(43, 0), id, words(1, 0, 0, 9, 9, 9, 8)))
	f.Add(words(10008, 0, 1, 53, 10008))
	f.Fuzz(func(t *testing.T, reply []byte) {
		c, r := &Client{session: id}, new(Result)
		var handle []byte
		err := decodeResults(reply, []operation{
			c.sequenceOp(), getHandle(func(h []byte) { handle = h }), getAttrs(all, r, new(nfsproto.FileType)), c.createSessionOp(1),
		})
		if _, refused := errors.AsType[nfsproto.Status](err); err != nil && refused == errors.Is(err, ErrBadReply) {
			t.Errorf("%v must be either a status or a bad reply", err)
		}
		if err == nil && (len(handle) == 0 || len(c.session) != nfsproto.SessionIDSize || c.maxOps > wantedOps) {
			t.Errorf("accepted handle %x and session %x with %d operations", handle, c.session, c.maxOps)
		}
		if len(r.Locations) > len(reply)/4 {
			t.Errorf("%d locations from %d bytes", len(r.Locations), len(reply))
		}
	})
}
