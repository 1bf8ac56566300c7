package pathinfo

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The procedures with which a client has its mounts follow the namespace. It polls, and reports
// its mounts when the answer says so, when they change, and at least every ReportInterval.
const (
	ProcPoll   = 2
	ProcReport = 3

	PollInterval = 2 * time.Second
	// ReportInterval bounds the delay for what moves no epoch, such as a change in LDAP.
	ReportInterval = 30 * time.Second
)

// The limits of a report.
const (
	MaxMounts  = 10_000
	MaxHolders = 200 // bytes
	// pageBytes is about how much of it goes into one call.
	pageBytes = 32 << 10
)

// The flags of a page of a report, and of a mount.
const (
	flagFirst = 1 << 0
	flagLast  = 1 << 1

	flagReferral = 1 << 0
	flagDetached = 1 << 1
	flagReadOnly = 1 << 2
	flagTLS      = 1 << 3
)

// Follower is a client, as of one report. ID should outlast its restarts.
type Follower struct {
	ID uuid.UUID
	// Serial differs for each report that has other mounts.
	Serial uint64
}

// Mount is a junction that a client has mounted.
type Mount struct {
	// Path is the junction's in the namespace, or a name that a wildcard answers.
	Path     pathname.Path
	Location fedfs.Location
	// Referral says that the kernel mounted it, which needs NFSv4 and ignores ports.
	Referral bool
	// Detached marks one that is no longer at its path, but is still held. Holders says by whom,
	// or what keeps another mount from being detached.
	Detached bool
	Holders  string
	// ReadOnly says that it is mounted ro, so that no move can split its writes.
	ReadOnly bool
	// TLS says that it is of no use to move it to a server that fails at that.
	TLS bool
}

// Advice is what a client is to do with a mount. Whatever it does not know means Stay.
type Advice uint32

// The advice.
const (
	// Stay is also given when the gateway cannot tell, or has nothing to offer.
	Stay Advice = iota
	// Pinned is Stay for a mount whose location is down or drained, since a move would split writes.
	Pinned
	// MoveIfIdle says that a better location has returned.
	MoveIfIdle
	// MoveBack says that of a writable one, for a mount of a read-only copy, busy or not.
	MoveBack
	// Leave says that its location is down or drained, and that there is a better one.
	Leave
	// Replaced says that the junction no longer has its location, but has others.
	Replaced
)

// Verdict is the advice for one mount. To is where a new mount would go, unless the advice is Stay.
type Verdict struct {
	Advice Advice
	To     fedfs.Location
}

// Epoch changes whenever verdicts may have. It means something only to one run of one gateway.
type Epoch uint64

// Poll returns the epoch, and whether the gateway has the follower's report.
func Poll(ctx context.Context, c Caller, f Follower) (_ Epoch, known bool, _ error) {
	var e xdr.Encoder
	f.encode(&e)
	results, err := c.Call(ctx, ProcPoll, e.Bytes())
	d := xdr.NewDecoder(results)
	epoch, known := Epoch(d.Uint64()), d.Bool()
	return epoch, known, cmp.Or(err, d.Err())
}

// Report tells the gateway all mounts of its junctions, and returns a verdict for each, with
// the epoch from before the first.
func Report(ctx context.Context, c Caller, f Follower, hostname string, mounts []Mount) (epoch Epoch, verdicts []Verdict, _ error) {
	if len(mounts) > MaxMounts {
		return 0, nil, fmt.Errorf("%d mounts are over the limit of %d for a report", len(mounts), MaxMounts)
	}
	for first := true; first || len(verdicts) < len(mounts); first = false {
		var e, page xdr.Encoder
		end := len(verdicts)
		for ; end < len(mounts) && page.Len() < pageBytes && end-len(verdicts) < maxPage; end++ {
			m := mounts[end]
			pathname.Encode(&page, m.Path)
			encodeLocation(&page, m.Location)
			page.Uint32(flagIf(m.Referral, flagReferral) | flagIf(m.Detached, flagDetached) | flagIf(m.ReadOnly, flagReadOnly) | flagIf(m.TLS, flagTLS))
			page.Text(m.Holders[:min(len(m.Holders), MaxHolders)])
		}
		f.encode(&e)
		e.Text(hostname[:min(len(hostname), maxHost)])
		e.Pair(flagIf(first, flagFirst)|flagIf(end == len(mounts), flagLast), uint32(end-len(verdicts)))
		e.Fixed(page.Bytes())
		results, err := c.Call(ctx, ProcReport, e.Bytes())
		d := xdr.NewDecoder(results)
		if now := Epoch(d.Uint64()); first {
			epoch = now
		}
		for range end - len(verdicts) {
			v := Verdict{Advice: Advice(d.Uint32())}
			if d.Bool() {
				v.To = decodeLocation(d)
			}
			verdicts = append(verdicts, v)
		}
		if err := cmp.Or(err, d.Err()); err != nil {
			return 0, nil, err
		}
	}
	return epoch, verdicts, nil
}

// maxPage keeps the verdicts of a page, with the longest locations, within one record.
const maxPage = 100

// Page is a part of a report, as the gateway gets it.
type Page struct {
	Follower
	Hostname    string
	First, Last bool
	Mounts      []Mount
}

// Guide is the gateway's side of following.
type Guide interface {
	Poll(client netip.Addr, f Follower) (_ Epoch, known bool)
	// Report returns a verdict for each mount.
	Report(ctx context.Context, client netip.Addr, p Page) (Epoch, []Verdict)
}

// ServePoll returns the server's side of ProcPoll.
func ServePoll(g Guide) func(context.Context, netip.Addr, []byte) ([]byte, error) {
	return func(_ context.Context, client netip.Addr, args []byte) ([]byte, error) {
		d := xdr.NewDecoder(args)
		f := decodeFollower(d)
		if d.Err() != nil {
			return nil, d.Err()
		}
		var e xdr.Encoder
		epoch, known := g.Poll(client, f)
		e.Uint64(uint64(epoch))
		e.Bool(known)
		return e.Bytes(), nil
	}
}

// ServeReport returns the server's side of ProcReport.
func ServeReport(g Guide) func(context.Context, netip.Addr, []byte) ([]byte, error) {
	return func(ctx context.Context, client netip.Addr, args []byte) ([]byte, error) {
		d := xdr.NewDecoder(args)
		p := Page{Follower: decodeFollower(d), Hostname: d.Text(maxHost)}
		flags := d.Uint32()
		p.First, p.Last = flags&flagFirst != 0, flags&flagLast != 0
		for range d.Count(maxPage) {
			path, err := pathname.Decode(d)
			failIf(d, err)
			location, flags := decodeLocation(d), d.Uint32()
			p.Mounts = append(p.Mounts, Mount{path, location, flags&flagReferral != 0, flags&flagDetached != 0, d.Text(MaxHolders), flags&flagReadOnly != 0, flags&flagTLS != 0})
		}
		if d.Err() != nil {
			return nil, d.Err()
		}
		var e xdr.Encoder
		epoch, verdicts := g.Report(ctx, client, p)
		e.Uint64(uint64(epoch))
		for _, v := range verdicts {
			e.Uint32(uint32(v.Advice))
			if e.Bool(v.Advice != Stay); v.Advice != Stay {
				encodeLocation(&e, v.To)
			}
		}
		return e.Bytes(), nil
	}
}

func (f Follower) encode(e *xdr.Encoder) {
	e.Fixed(f.ID[:])
	e.Uint64(f.Serial)
}

func decodeFollower(d *xdr.Decoder) (f Follower) {
	copy(f.ID[:], d.Fixed(len(f.ID)))
	f.Serial = d.Uint64()
	return f
}
