package etcdstore

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// layoutVersion is the version of the keys and values in this file.
	layoutVersion = 1
	// MaxPrefixBytes keeps the largest batch inside etcd's default of 1.5 MiB for a request.
	MaxPrefixBytes = 128
	// nestedOps is the size of a nested transaction. etcd allows 128 operations by
	// default, and counts those of a transaction together with its parent's.
	nestedOps = 100
	// maxNamespaces bounds marker.Namespaces.
	maxNamespaces = 16
)

// layout is the prefix of a group's keys, and ends with a slash. Below it are:
//
//	current              the marker
//	data/GEN/commit      the marker again, so that one watch of data/GEN/ sees all
//	data/GEN/r/KEY       the records of a generation
//	staging              the generation that a Replace is writing
//	gateways/ID          a gateway's name and position
//	alive/ID             there while that gateway reaches etcd
//	disputes/ID          there while that gateway may have changes that etcd has lost
//	questions/Q          a question to all gateways, for a few seconds
//	answers/Q/ID         a gateway's answer
type layout string

func (l layout) current() []byte          { return []byte(l + "current") }
func (l layout) staging() []byte          { return []byte(l + "staging") }
func (l layout) allData() []byte          { return []byte(l + "data/") }
func (l layout) data(gen uint64) []byte   { return fmt.Appendf(l.allData(), "%016x/", gen) }
func (l layout) commit(gen uint64) []byte { return append(l.data(gen), "commit"...) }
func (l layout) gateway(id string) []byte { return []byte(string(l) + "gateways/" + id) }
func (l layout) alive(id string) []byte   { return []byte(string(l) + "alive/" + id) }

func (l layout) dispute(id string) []byte { return []byte(string(l) + "disputes/" + id) }

func (l layout) question(q string) []byte   { return []byte(string(l) + "questions/" + q) }
func (l layout) answer(q, id string) []byte { return []byte(string(l) + "answers/" + q + "/" + id) }

func (l layout) record(gen uint64, key []byte) []byte {
	return append(append(l.data(gen), "r/"...), key...)
}

// end returns the first key beyond a prefix that ends with a slash.
func end(prefix []byte) []byte { return append(slices.Clone(prefix[:len(prefix)-1]), '/'+1) }

// marker names one state of the store. Every change rewrites it, on the condition
// that it is the one before. The zero marker is that of an empty prefix.
type marker struct {
	Layout int `json:"layout"`
	// Generation rises with each Replace.
	Generation uint64 `json:"generation"`
	// Serial counts the changes.
	Serial uint64 `json:"serial"`
	// Token is random, and Previous is the Token before.
	Token    string `json:"token"`
	Previous string `json:"previous"`
	// Namespaces holds the id of the content, and then the ids that it replaced.
	Namespaces []string `json:"namespaces"`

	// revision is etcd's revision of the change, and created that at which its key was made.
	revision, created int64
}

// series is what stays the same from one Replace to the next.
type series struct {
	generation uint64
	namespace  string
}

func (m marker) series() series { return series{m.Generation, m.namespace()} }

func (m marker) isZero() bool { return m.Token == "" }

func (m marker) namespace() string {
	if len(m.Namespaces) == 0 {
		return ""
	}
	return m.Namespaces[0]
}

// reached reports whether m is as late as other, if they share their history.
func (m marker) reached(other marker) bool {
	return m.Generation > other.Generation || m.Generation == other.Generation && m.Serial >= other.Serial
}

// next returns the marker of a change after m.
func (m marker) next() marker {
	return marker{
		Layout: layoutVersion, Generation: m.Generation, Serial: m.Serial + 1,
		Token: rand.Text(), Previous: m.Token, Namespaces: m.Namespaces,
	}
}

func decodeMarker(kv *mvccpb.KeyValue) (m marker, err error) {
	switch err := json.Unmarshal(kv.Value, &m); {
	case m.Layout > layoutVersion:
		return m, diverged("a newer fedgate wrote %q; upgrade this gateway", kv.Key)
	case err != nil || m.Layout < 1 || m.isZero() || len(m.Namespaces) == 0:
		return m, diverged("the key %q is not fedgate's; choose another prefix", kv.Key)
	}
	m.revision, m.created = kv.ModRevision, kv.CreateRevision
	return m, nil
}

// markerIn returns the marker that a range found, or the zero one.
func markerIn(r *pb.RangeResponse) (marker, error) {
	if len(r.GetKvs()) == 0 {
		return marker{}, nil
	}
	return decodeMarker(r.Kvs[0])
}

// valueIn returns the value that a range found, or nil.
func valueIn(r *pb.RangeResponse) []byte {
	if len(r.GetKvs()) == 0 {
		return nil
	}
	return r.Kvs[0].Value
}

// encode is for this package's own structs, which cannot fail.
func encode[T marker | position | presence](v T) []byte {
	data, _ := json.Marshal(v)
	return data
}

// holds is the condition that key has value, or with no value, is absent.
func holds(key, value []byte) *pb.Compare {
	if len(value) == 0 {
		return &pb.Compare{Key: key, Target: pb.Compare_VERSION, TargetUnion: &pb.Compare_Version{}}
	}
	return &pb.Compare{Key: key, Target: pb.Compare_VALUE, TargetUnion: &pb.Compare_Value{Value: value}}
}

// isAt is the condition that m is the current marker.
func (l layout) isAt(m marker) *pb.Compare {
	if m.isZero() {
		return holds(l.current(), nil)
	}
	return holds(l.current(), encode(m))
}

// undisputed is the condition that no gateway disputes what etcd holds.
func (l layout) undisputed() *pb.Compare {
	none := holds(l.dispute(""), nil)
	none.RangeEnd = end(none.Key)
	return none
}

// getDisputes is for disputesIn.
func (l layout) getDisputes() *pb.RequestOp {
	list := get(l.dispute(""), end(l.dispute("")))
	list.GetRequestRange().Limit = maxGateways
	return list
}

// disputesIn returns the names of the gateways.
func disputesIn(r *pb.RangeResponse) (names []string) {
	for _, kv := range r.GetKvs() {
		names = append(names, string(kv.Value))
	}
	return names
}

// advance returns the operations that move the marker on from generation gen.
func (l layout) advance(gen uint64, next marker) []*pb.RequestOp {
	value := encode(next)
	return []*pb.RequestOp{put(l.current(), value, 0), put(l.commit(gen), value, 0)}
}

func get(key, end []byte) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: key, RangeEnd: end}}}
}

// put deletes the key if there is no value.
func put(key, value []byte, lease int64) *pb.RequestOp {
	if len(value) == 0 {
		return &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: key}}}
	}
	return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: key, Value: value, Lease: lease}}}
}

// writes returns the operations that write a batch's records.
func (l layout) writes(gen uint64, records []store.Record) (ops []*pb.RequestOp) {
	prefix := l.record(gen, nil)
	records = slices.SortedFunc(slices.Values(records), store.ByKey) // for etcd's index, and the follower's
	for part := range slices.Chunk(records, nestedOps) {
		nested := &pb.TxnRequest{}
		for _, r := range part {
			nested.Success = append(nested.Success, put(slices.Concat(prefix, r.Key), r.Value, 0))
		}
		ops = append(ops, &pb.RequestOp{Request: &pb.RequestOp_RequestTxn{RequestTxn: nested}})
	}
	return ops
}
