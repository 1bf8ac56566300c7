package manage

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/referral/census"
)

// maxViewBytes bounds what another gateway's answer unpacks to.
const maxViewBytes = 64 << 20

// ClientsRequest asks who uses the file servers.
type ClientsRequest struct {
	// Host is a file server, under any name or address, on any port. With none, all count.
	Host string `json:"host,omitempty"`
	// SinceSeconds is how long ago a client may last have been heard of. 0 means census.DefaultSpan.
	SinceSeconds uint32 `json:"since_seconds,omitempty"`
}

// Clients is what the gateways know of the clients of file servers.
type Clients struct {
	Clients []census.Client `json:"clients"`
	// Doubts says whose view is missing or too young. With any, there may be more clients.
	Doubts []string `json:"doubts,omitempty"`
	// Warning says why an empty list may be that of the wrong server.
	Warning string `json:"warning,omitempty"`
}

// sighting is one gateway's answer to a ClientsRequest.
type sighting struct {
	View  census.View `json:"view"`
	Doubt string      `json:"doubt,omitempty"`
}

// Clients asks every gateway of the group.
func (m *Manager) Clients(ctx context.Context, r ClientsRequest) (result Clients, _ error) {
	own, err := m.sight(ctx, r)
	if err != nil {
		return result, err
	}
	var views []census.View
	add := func(gateway string, s sighting) {
		if views = append(views, s.View); s.Doubt != "" {
			result.Doubts = append(result.Doubts, fmt.Sprintf("the view of %s %s", gateway, s.Doubt))
		}
	}
	add(m.state.Name(), own)
	if m.state.Group != nil {
		question, _ := json.Marshal(r)
		answers, err := m.state.Group.Ask(ctx, question)
		if err != nil {
			answers, result.Doubts = nil, append(result.Doubts, fmt.Sprintf("the views of the other gateways are missing: %v", err))
		}
		for _, a := range answers {
			add(a.Name, sightingIn(a))
		}
	}
	if result.Clients = census.Merge(views...); len(result.Clients) == 0 && r.Host != "" {
		host, _ := m.host(ctx, r.Host) // sight has read it
		result.Warning = host.unknown()
	}
	return result, nil
}

func (m *Manager) sight(ctx context.Context, r ClientsRequest) (sighting, error) {
	span := cmp.Or(time.Duration(r.SinceSeconds)*time.Second, census.DefaultSpan)
	if span > census.Memory {
		return sighting{}, fmt.Errorf("clients are remembered for at most %d days", census.Memory/(24*time.Hour))
	}
	view := m.referrals.Census.View(time.Now(), span)
	s := sighting{view, view.Doubt(span)}
	if r.Host != "" {
		host, err := m.host(ctx, r.Host)
		if err != nil {
			return s, err
		}
		if s.View = view.Only(host.has); host.doubt != nil {
			s.Doubt = cmp.Or(s.Doubt, fmt.Sprintf("may lack those that know the server by another name: %v", host.doubt))
		}
	}
	return s, nil
}

// answerClients is for the other gateways.
func (m *Manager) answerClients(ctx context.Context, question []byte) []byte {
	var r ClientsRequest
	s, err := sighting{}, json.Unmarshal(question, &r)
	if err == nil {
		s, err = m.sight(ctx, r)
	}
	if err != nil {
		s = sighting{Doubt: fmt.Sprintf("is missing: %v", err)}
	}
	if data := s.pack(); len(data) <= etcdstore.MaxAnswerBytes {
		return data
	}
	return sighting{Doubt: "is missing: it is too large to pass through etcd; give --server, or a shorter --since"}.pack()
}

func (s sighting) pack() []byte {
	var data bytes.Buffer
	w := gzip.NewWriter(&data)
	_ = json.NewEncoder(w).Encode(s) // into memory
	_ = w.Close()
	return data.Bytes()
}

func sightingIn(a etcdstore.Answer) (s sighting) {
	switch {
	case !a.Up:
		return sighting{Doubt: fmt.Sprintf("is missing: it is down or cut off; bring it back, or if it is gone for good, run `fedgate group forget %s`", a.Name)}
	case a.Format < namespace.FormatVersion:
		return sighting{Doubt: "is missing: its release keeps no list of clients; upgrade it"}
	case a.Data == nil:
		return sighting{Doubt: "is missing: it did not answer in time; ask again"}
	}
	r, err := gzip.NewReader(bytes.NewReader(a.Data))
	if err == nil {
		err = json.NewDecoder(io.LimitReader(r, maxViewBytes)).Decode(&s)
	}
	if err != nil {
		return sighting{Doubt: fmt.Sprintf("is missing: its answer cannot be read: %v", err)}
	}
	return s
}
