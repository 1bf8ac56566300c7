package statuspage

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/resolver"
)

// errUnavailable marks what is not the request's fault.
var errUnavailable = errors.New("could not be read")

func statusOf(err error) int {
	if errors.Is(err, namespace.ErrNotFound) {
		return http.StatusNotFound
	} else if errors.Is(err, errUnavailable) {
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}

type explainView struct {
	// Path and Client are as typed.
	Path, Client string
	Answer       *referral.Explanation
}

func (s *site) explain(r *http.Request, _ observe.Snapshot) (explainView, error) {
	v := explainView{Path: r.URL.Query().Get("path"), Client: strings.TrimSpace(r.URL.Query().Get("client"))}
	if reader, err := netip.ParseAddrPort(r.RemoteAddr); v.Client == "" && err == nil {
		v.Client = reader.Addr().Unmap().WithZone("").String()
	}
	if v.Path == "" {
		return v, nil
	}
	client, err := netip.ParseAddr(v.Client)
	if err != nil {
		return v, fmt.Errorf("%.80q is not an IP address", v.Client)
	}
	path, err := pathname.Parse(v.Path)
	if err != nil {
		return v, err
	}
	answer, err := s.Explain(r.Context(), referral.ExplainRequest{Path: path, Client: client})
	if err == nil {
		v.Answer = &answer
	}
	return v, err
}

// paged is one page of a list. Previous and Next are page numbers, or empty.
type paged[T any] struct {
	Rows           []T
	Previous, Next string
	span
}

// span is the rows that a page shows, counted from 1. Total is 0 if it is not known.
type span struct{ First, Last, Total int }

func pageOf[T any](r *http.Request, all []T) (p paged[T]) {
	pages := max((len(all)+pageRows-1)/pageRows, 1)
	number, _ := strconv.Atoi(r.URL.Query().Get("page")) // anything else is the first
	number = min(max(number, 1), pages)
	p.Rows = all[(number-1)*pageRows : min(number*pageRows, len(all))]
	p.span = span{(number-1)*pageRows + 1, (number-1)*pageRows + len(p.Rows), len(all)}
	if number > 1 {
		p.Previous = strconv.Itoa(number - 1)
	}
	if number < pages {
		p.Next = strconv.Itoa(number + 1)
	}
	return p
}

// servers lists the probed servers: those that are down, then the drained, then the others.
func (s *site) servers(r *http.Request, now observe.Snapshot) (paged[referral.ServerUsage], error) {
	place := func(server referral.ServerState) int {
		return slices.Index([]bool{server.State == health.Down, server.Drained, true}, true)
	}
	servers := slices.Clone(now.Servers)
	slices.SortStableFunc(servers, func(a, b referral.ServerState) int { return place(a) - place(b) })
	return pageOf(r, s.Usage(servers)), nil
}

type nsdbRow struct {
	resolver.NSDBState
	Junctions        int
	TLS, ExpiresSoon bool
}

func (s *site) nsdbs(r *http.Request, now observe.Snapshot) (paged[nsdbRow], error) {
	soon := time.Now().AddDate(0, 0, doctor.DefaultCertificateDays)
	rows := make([]nsdbRow, len(now.NSDBs))
	for i, n := range now.NSDBs {
		rows[i] = nsdbRow{n, s.Namespace.References(n.Name), s.Namespace.Settings().NSDBs[n.Name].TLS(), n.CertificateExpiry.Before(soon)}
	}
	return pageOf(r, rows), nil
}

type gatewayRow struct {
	etcdstore.Gateway
	Older bool
}

func (s *site) group(r *http.Request, now observe.Snapshot) (rows []gatewayRow, _ error) {
	if now.Group == nil || now.Group.Problem != "" {
		return nil, nil
	}
	gateways, err := s.Gateways(r.Context())
	if err != nil {
		return nil, fmt.Errorf("the list of gateways %w: %w", errUnavailable, err)
	}
	for _, g := range gateways {
		rows = append(rows, gatewayRow{g, g.Format < namespace.FormatVersion})
	}
	return rows, nil
}
