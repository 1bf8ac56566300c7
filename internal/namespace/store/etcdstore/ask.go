package etcdstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.uber.org/zap"
)

// Gateways know each other only through etcd, so that is where one asks the others what they
// have seen. A question and its answers share a lease, and so leave nothing behind.
const (
	// MaxAnswerBytes keeps an answer inside etcd's default of 1.5 MiB for a request.
	MaxAnswerBytes = 1 << 20
	answerTimeout  = 8 * time.Second
	maxQuestions   = 16 // that are looked at in one turn
)

// Answer is one gateway's. Data is nil if it gave none.
type Answer struct {
	Gateway
	Data []byte
}

// Ask puts a question to the other gateways, and waits for those that are up and as new as this one.
func (s *Store) Ask(ctx context.Context, question []byte) (answers []Answer, _ error) {
	group, err := s.Group(ctx)
	for _, g := range group {
		if !g.Self {
			answers = append(answers, Answer{Gateway: g})
		}
	}
	awaited := func(a Answer) bool { return a.Data == nil && a.Up && a.Format >= s.cfg.Format }
	link := s.look().link
	if err != nil || link == nil || !slices.ContainsFunc(answers, awaited) {
		return answers, err
	}
	ctx, cancel := context.WithTimeout(withLeader(ctx), answerTimeout)
	defer cancel()
	q, leases := s.cfg.Instance+"."+rand.Text(), pb.NewLeaseClient(link.conn)
	lease, err := leases.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: int64(answerTimeout.Seconds())})
	if err == nil {
		_, err = link.kv.Put(ctx, &pb.PutRequest{Key: s.keys.question(q), Value: question, Lease: lease.ID})
	}
	if err != nil {
		return answers, link.explain(err)
	}
	for slices.ContainsFunc(answers, awaited) && pause(ctx, retryPause) {
		for i, a := range answers {
			if awaited(a) {
				reply, _ := link.get(ctx, s.keys.answer(q, a.instance), 0) // it then counts as missing
				answers[i].Data = valueIn(reply)
			}
		}
	}
	_, _ = leases.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: lease.ID}) // or else it expires
	return answers, nil
}

// Respond answers the other gateways' questions, from after Follow until Close.
func (s *Store) Respond(answer func(ctx context.Context, question []byte) []byte) {
	s.workers.Go(func() {
		all, answered := s.keys.question(""), map[string]bool{}
		for pause(s.life, checkEvery) {
			link := s.look().link
			if link == nil {
				continue
			}
			reply, _ := link.scan(s.life, askTimeout, &pb.RangeRequest{Key: all, RangeEnd: end(all), Limit: maxQuestions, Serializable: true})
			before := answered
			answered = map[string]bool{}
			for _, kv := range reply.GetKvs() {
				q := string(bytes.TrimPrefix(kv.Key, all))
				if answered[q] = true; before[q] || strings.HasPrefix(q, s.cfg.Instance+".") {
					continue
				}
				ctx, cancel := context.WithTimeout(withLeader(s.life), answerTimeout)
				if _, err := link.kv.Put(ctx, &pb.PutRequest{Key: s.keys.answer(q, s.cfg.Instance), Value: answer(ctx, kv.Value), Lease: kv.Lease}); err != nil {
					s.log.Debug("cannot answer another gateway", zap.Error(err))
				}
				cancel()
			}
		}
	})
}
