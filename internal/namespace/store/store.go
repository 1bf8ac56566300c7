// Package store defines what the namespace needs of durable storage: conditional
// batches, and an ordered feed of changes. It does not know what the records mean.
package store

import (
	"bytes"
	"context"
	"errors"
	"iter"
)

// The limits of a batch, which keep it inside one etcd request.
const (
	MaxBatchRecords = 1000
	MaxBatchBytes   = 1<<20 + 1<<18
)

// The ways in which a store fails.
var (
	// ErrConflict means that a batch's condition did not hold. The follower has
	// been brought up to date, so the caller can plan its change again.
	ErrConflict = errors.New("the namespace was changed by someone else")
	// ErrUnavailable means that the store could not be asked. If a commit fails so,
	// it may still take effect.
	ErrUnavailable = errors.New("the store cannot be reached")
	// ErrDisputed means that another gateway of the group may have a later state than the store.
	ErrDisputed = errors.New("the group takes no changes")
	ErrNoSpace  = errors.New("the store has no space left")
	ErrTooLarge = errors.New("the change is too large to store")
	ErrDamaged  = errors.New("the store is damaged")
	ErrLocked   = errors.New("the store is in use by another process")
)

// DamageRemedy is what to do about ErrDamaged in a running gateway.
const DamageRemedy = "run `fedgate backup FILE`, and then `fedgate restore --force FILE`"

// Record is a key and its value. Values are never empty: no value means no record.
type Record struct {
	Key, Value []byte
}

// ByKey orders records as a store does.
func ByKey(a, b Record) int { return bytes.Compare(a.Key, b.Key) }

// Records yields records in the order of their keys, or ends with an error. Each
// is valid only until the next.
type Records = iter.Seq2[Record, error]

// Batch is a change that is made whole or not at all.
type Batch struct {
	// If is the condition: this key has this value, or with no value, is absent.
	If Record
	// Then is written, or with no value, deleted. No key appears twice. A batch
	// with no records only tests its condition.
	Then []Record
}

// Check returns ErrTooLarge if b is over the limits.
func (b Batch) Check() error {
	size := 0
	for _, r := range b.Then {
		size += len(r.Key) + len(r.Value)
	}
	if len(b.Then) > MaxBatchRecords || size > MaxBatchBytes {
		return ErrTooLarge
	}
	return nil
}

// Replacement is new content for a whole store.
type Replacement struct {
	// If is the condition, as in a Batch.
	If Record
	// Force goes ahead even if the store is damaged, or no longer holds the history
	// that its follower has. If is then not tested.
	Force bool
	// Keep is first given the content that goes, if that is not the follower's.
	Keep func(Records) error
	// Records is given the value that the store has under If.Key, and returns the
	// content. The caller has made sure that a follower can load it.
	Records func(stored []byte) Records
}

// Follower keeps a copy of a store. A store calls one method at a time, in the
// order of its history.
type Follower interface {
	// Load replaces the copy. After an error the copy is as it was.
	Load(Records) error
	// Apply takes the records of one batch, in any order. It may reorder them, and
	// keeps none.
	Apply([]Record) error
}

// Store is durable storage for one namespace.
type Store interface {
	// Follow loads f, and returns. From then until Close, f gets every change,
	// whoever makes it. Follow is called once, before Commit.
	Follow(ctx context.Context, f Follower) error
	// Commit returns nil once the batch is durable and the follower has it.
	Commit(ctx context.Context, b Batch) error
	// Get returns the value that the follower has been given for a key, or nil.
	Get(ctx context.Context, key []byte) ([]byte, error)
	// Problem says, without waiting, why the store is known not to take changes, or is nil.
	Problem() error
	// Snapshot calls read with all records, as they were at one moment. Changes may
	// have to wait for read, so it must not wait for a peer.
	Snapshot(ctx context.Context, read func(Records) error) error
	// Replace is Commit for the whole content. However it ends, every follower has
	// either the old content or the new.
	Replace(ctx context.Context, r Replacement) error
	Close() error
}
