package resolver_test

import (
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

// These tests use a scripted peer, for replies that slapd will not send.

func tlv(tag byte, parts ...string) string {
	content := strings.Join(parts, "")
	return string([]byte{tag, 0x82, byte(len(content) >> 8), byte(len(content))}) + content
}

// entryOp encodes LDIF that has no base64.
func entryOp(ldif string) string {
	var dn, attributes string
	for line := range strings.Lines(ldif) {
		if name, value, _ := strings.Cut(strings.TrimSpace(line), ": "); name == "dn" {
			dn = value
		} else {
			attributes += tlv(0x30, tlv(4, name), tlv(0x31, tlv(4, value)))
		}
	}
	return tlv(0x64, tlv(4, dn), tlv(0x30, attributes))
}

func resultOp(tag, code byte) string { return tlv(tag, tlv(0x0a, string(code)), tlv(4), tlv(4)) }

// reply is a peer's way to answer one request.
type reply struct {
	net.Conn
	id   string
	base string // of a search
}

func (r reply) send(ops ...string) {
	for _, op := range ops {
		r.raw(tlv(0x30, r.id, op))
	}
}

func (r reply) raw(text string) { _, _ = io.WriteString(r, text) }

// startPeer serves NCE discovery itself, and leaves other requests to script.
func startPeer(t *testing.T, script func(reply)) resolver.NSDBName {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var handlers sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		handlers.Wait()
	})
	serve := func(conn net.Conn) {
		defer conn.Close()
		for {
			request, err := ber.ReadPacket(conn)
			if err != nil {
				return
			}
			r := reply{Conn: conn, id: string(request.Children[0].Bytes())}
			switch r.base, _ = request.Children[1].Children[0].Value.(string); {
			case request.Children[1].Children[0].Value == "":
				r.send(entryOp("dn: \nNAMINGCONTEXTS: o=x"), resultOp(0x65, 0))
			case r.base == "o=x":
				r.send(entryOp("dn: o=x\nfedfsncedn: o=x"), resultOp(0x65, 0))
			default:
				script(r)
			}
		}
	}
	handlers.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			handlers.Go(func() { serve(conn) })
		}
	})
	name, err := resolver.ParseNSDBName(fmt.Sprint("localhost:", listener.Addr().(*net.TCPAddr).Port))
	must(t, err)
	return name
}

func peerFSL(path string, lines ...string) string {
	return slapd.FSLLDIF("o=x", exampleFSN, uuid.New(), "", append(lines, "fedfsNfsURI: nfs://127.0.0.2//"+path)...)
}

func TestOddEntries(t *testing.T) {
	t.Parallel()
	nested := strings.Replace(peerFSL("parked"), ",fedfsFsnUuid", ",ou=parked,fedfsFsnUuid", 1)
	twice := entryOp(peerFSL("twice"))
	name := startPeer(t, func(r reply) {
		r.send(
			entryOp(strings.ToLower(peerFSL("lower"))), twice, twice,
			entryOp(strings.ToUpper(slapd.FSNLDIF("o=x", exampleFSN, 300))),
			entryOp(strings.Replace(peerFSL("missing"), "fedfsNfsVarSub: FALSE\n", "", 1)),
			entryOp(peerFSL("two", "fedfsNfsReadRank: 1", "fedfsNfsReadRank: 2")),
			entryOp(peerFSL("flag", "fedfsNfsVarSub: yes")),
			entryOp("dn: ou=parked,"+slapd.FSNDN("o=x", exampleFSN)+"\nou: parked"), entryOp(nested),
			tlv(0x73, tlv(4, "ldap:///")), resultOp(0x65, 0))
	})
	r, fsn := newRig(t), resolver.FSN{UUID: exampleFSN, NSDB: name}
	r.set(name, resolver.NSDBParams{FollowReferrals: true})
	for range 2 {
		r.wantLocations(t, fsn, "127.0.0.2:/lower", "127.0.0.2:/twice")
	}
}

func TestBrokenRepliesAreNeverAnswers(t *testing.T) {
	t.Parallel()
	start := []string{entryOp(slapd.FSNLDIF("o=x", exampleFSN, 300)), entryOp(peerFSL("a"))}
	for name, c := range map[string]struct {
		script func(reply)
		secure bool
		want   resolver.Status
	}{
		"hangs up":        {func(r reply) { r.Close() }, false, resolver.ErrDown},
		"hangs up midway": {func(r reply) { r.send(start...); r.Close() }, false, resolver.ErrDown},
		"gives notice":    {func(r reply) { reply{Conn: r.Conn, id: "\x02\x01\x00"}.send(resultOp(0x78, 32)) }, false, resolver.ErrDown},
		"answers another request": {func(r reply) {
			reply{Conn: r.Conn, id: "\x02\x01\x63"}.send(resultOp(0x65, 32))
			r.Close()
		}, false, resolver.ErrDown},
		"is not LDAP":              {func(r reply) { r.raw("HTTP/1.1 400 Bad Request\r\n") }, false, resolver.ErrResponse},
		"claims 2 GiB":             {func(r reply) { r.raw("\x30\x84\x7f\xff\xff\xff") }, false, resolver.ErrResponse},
		"sends half an entry":      {func(r reply) { r.send(tlv(0x64, tlv(4, "o=x")), resultOp(0x65, 0)) }, false, resolver.ErrResponse},
		"succeeds with no FSN":     {func(r reply) { r.send(resultOp(0x65, 0)) }, false, resolver.ErrResponse},
		"refers to no URL":         {func(r reply) { r.send(resultOp(0x65, 10)) }, false, resolver.ErrReferral},
		"sends an empty reference": {func(r reply) { r.send(tlv(0x73), resultOp(0x65, 0)) }, false, resolver.ErrResponse},
		"runs out of time":         {func(r reply) { r.send(append(start, resultOp(0x65, 3))...) }, false, resolver.ErrLDAP},
		"denies in clear text":     {func(r reply) { r.send(resultOp(0x78, 32)) }, true, resolver.ErrAuth},
		"stalls the handshake": {func(r reply) {
			r.send(resultOp(0x78, 0))
			_, _ = io.Copy(io.Discard, r)
		}, true, resolver.ErrDown},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			params, cfg := resolver.NSDBParams{FollowReferrals: true}, resolver.Config{Timeout: patience}
			if c.secure {
				params.CA = slapd.Start(t, slapd.Config{TLS: true}).CA
			}
			if c.secure && c.want == resolver.ErrDown {
				cfg.Timeout = shortTimeout
			}
			fsn := resolver.FSN{UUID: exampleFSN, NSDB: startPeer(t, c.script)}
			r := newRigWith(t, cfg)
			r.set(fsn.NSDB, params)
			r.wantFailure(t, fsn, c.want)
		})
	}
}

// startHangingPeer answers for its NCE and for the FSNs for which hangs is false.
func startHangingPeer(t *testing.T, hangs func(uuid.UUID) bool) (rig, resolver.NSDBName) {
	name := startPeer(t, func(r reply) {
		id := uuid.MustParse(strings.TrimSuffix(strings.TrimPrefix(r.base, "fedfsFsnUuid="), ",o=x"))
		if !hangs(id) {
			fsl := slapd.FSLLDIF("o=x", id, uuid.New(), "", "fedfsNfsURI: nfs://127.0.0.2//a")
			r.send(entryOp(slapd.FSNLDIF("o=x", id, 0)), entryOp(fsl), resultOp(0x65, 0))
		}
	})
	r := newRigWith(t, resolver.Config{Timeout: shortTimeout})
	r.set(name, resolver.NSDBParams{})
	return r, name
}

func TestNSDBThatHangsOnEveryFSN(t *testing.T) {
	t.Parallel()
	var mended atomic.Bool
	r, name := startHangingPeer(t, func(uuid.UUID) bool { return !mended.Load() })
	waited := 0
	for range 30 {
		began := time.Now()
		r.wantFailure(t, resolver.FSN{UUID: uuid.New(), NSDB: name}, resolver.ErrDown)
		if time.Since(began) >= shortTimeout {
			waited++
		}
		time.Sleep(20 * time.Millisecond) // time for a probe to be answered
	}
	if waited > 5 { // two, and some for a busy machine
		t.Errorf("%d of 30 look-ups waited for a time-out", waited)
	}
	mended.Store(true)
	r.awaitUp(t, name)
	r.eventuallyResolves(t, resolver.FSN{UUID: uuid.New(), NSDB: name})
}

func TestFSNsThatHangDoNotKeepOthersOut(t *testing.T) {
	t.Parallel()
	r, name := startHangingPeer(t, func(id uuid.UUID) bool { return id != exampleFSN })
	for range 2 { // without, and then with an FSN that is known to be good
		for range 3 {
			r.wantFailure(t, resolver.FSN{UUID: uuid.New(), NSDB: name}, resolver.ErrDown)
		}
		r.eventuallyResolves(t, resolver.FSN{UUID: exampleFSN, NSDB: name})
	}
}
