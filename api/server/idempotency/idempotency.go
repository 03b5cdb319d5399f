// Package idempotency makes a call act at most once for each idempotency key, on any number of gateways.
//
// A record of the call is committed before the call acts, and its answer is added afterwards. A repeat that finds
// a record never acts. It gets the answer, or is told that the gateway cannot know it.
//
// The record's name, its digest of the request and the encryption of its answer all derive from the caller's API
// key, of which the store has only a hash. So neither another caller, nor somebody who has the store and the
// gateway's credentials, can read an answer. A rotation of those credentials does not concern the records.
//
// This package is not a public API, and carries no promise.
package idempotency

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// recordPrefix begins the key of each recordv1.KeyedCall, which is in its tenant's partition.
const recordPrefix = "keyed-call/"

// firstCallDetail is the detail in which an error says why the first call has no answer.
const firstCallDetail = "first_call"

// pollBackoff separates the reads of a repeat that waits for the first call.
var pollBackoff = backoff.Policy{First: 10 * time.Millisecond, Max: 500 * time.Millisecond, Jitter: 0.5}

// Call is an authorized call that has an idempotency key.
type Call struct {
	// APIKey is the caller's key itself. The idempotency key is scoped to it, to TenantID and to Method.
	APIKey, TenantID, Method string
	IdempotencyKey           string
	Request                  proto.Message
	// Timeout is the longest that the call may act.
	Timeout time.Duration
}

// Action does the work of a call. An error must wrap store.ErrUnknown if a write may have been applied.
type Action func(context.Context) (proto.Message, error)

// Do runs act and stores its answer, unless the idempotency key has been used. In that case it returns the first
// answer. A refusal is not stored, so its key may be used again.
//
// act goes on if ctx ends. A caller that has lost its connection will repeat the call, and should find an answer.
func Do(ctx context.Context, s store.Store, call Call, act Action) (proto.Message, error) {
	a, err := newAttempt(s, call)
	if err != nil {
		return nil, err
	}
	giveUp := time.Now().Add(RepeatWait)
	for try := 1; ; try++ {
		first, err := a.claim(ctx)
		switch {
		case err != nil:
			return nil, err
		case first == nil:
			return a.run(context.WithoutCancel(ctx), act)
		case !hmac.Equal(first.GetRequestDigest(), a.digest):
			return nil, fault.New(fault.Conflict,
				"the idempotency key %q was used for another request; repeat that request exactly, or use a new key",
				call.IdempotencyKey)
		case len(first.GetEncryptedReply()) > 0:
			return a.keys.decrypt(first.GetEncryptedReply())
		case first.GetInDoubt() || time.Now().After(first.GetDeadline().AsTime()):
			return nil, a.interrupted(first.GetStartedAt().AsTime())
		case time.Now().After(giveUp):
			return nil, a.unfinished(first.GetStartedAt().AsTime())
		}
		if err := pollBackoff.Wait(ctx, try); err != nil {
			return nil, err
		}
	}
}

// attempt is one arrival of a call at a gateway.
type attempt struct {
	Call
	store store.Store
	// id is random.
	id     string
	keys   derivedKeys
	digest []byte
}

func newAttempt(s store.Store, call Call) (*attempt, error) {
	keys, err := deriveKeys(call)
	if err != nil {
		return nil, err
	}
	digest, err := keys.digest(call.Request)
	return &attempt{Call: call, store: s, id: rand.Text(), keys: keys, digest: digest}, err
}

func (a *attempt) update(ctx context.Context, change func(*store.Txn) error) error {
	return store.Update(ctx, a.store, store.PartitionOf(a.TenantID), change)
}

// claim returns the record of an earlier call with the key. If there is none, it commits a record for this
// attempt, and returns nil.
func (a *attempt) claim(ctx context.Context) (first *recordv1.KeyedCall, err error) {
	wrote := false
	err = a.update(ctx, func(tx *store.Txn) error {
		first = new(recordv1.KeyedCall)
		if found, err := tx.Load(ctx, a.keys.record, first); found || err != nil {
			return err
		}
		first, wrote = nil, true
		now := time.Now()
		tx.Save(a.keys.record, &recordv1.KeyedCall{
			StartedAt: timestamppb.New(now), Deadline: timestamppb.New(now.Add(a.Timeout)),
			Attempt: a.id, RequestDigest: a.digest,
		})
		return nil
	})
	if wrote && leavesDoubt(err) {
		a.release(ctx)
		return nil, fault.Retry(fault.Unavailable,
			"the idempotency key could not be stored, so the request was not carried out; send it again (%s)", err)
	}
	return first, err
}

// run acts, and records how that ended.
func (a *attempt) run(ctx context.Context, act Action) (proto.Message, error) {
	began := time.Now()
	limited, cancel := context.WithTimeout(ctx, a.Timeout)
	defer cancel()
	reply, err := act(limited)
	switch {
	case err == nil:
		// If the answer cannot be stored, this caller still gets it, and a repeat is told that it is not known.
		encrypted, err := a.keys.encrypt(reply)
		a.settle(ctx, func(tx *store.Txn, record *recordv1.KeyedCall) {
			record.EncryptedReply = encrypted
			record.InDoubt = err != nil
			tx.Save(a.keys.record, record)
		})
		return reply, nil
	case leavesDoubt(err):
		a.settle(ctx, func(tx *store.Txn, record *recordv1.KeyedCall) {
			record.InDoubt = true
			tx.Save(a.keys.record, record)
		})
		return nil, fault.From(fmt.Errorf("%s; %w", err.Error(), a.interrupted(began)))
	}
	a.release(ctx)
	return nil, err
}

// leavesDoubt reports whether something that failed with err may have written to the store.
func leavesDoubt(err error) bool {
	if err == nil {
		return false
	}
	switch fault.From(err).Code {
	case fault.OutcomeUnknown, fault.Timeout, fault.Cancelled, fault.Internal:
		return true
	}
	return errors.Is(err, store.ErrUnknown)
}

// release frees the key of an attempt that has done nothing.
func (a *attempt) release(ctx context.Context) {
	a.settle(ctx, func(tx *store.Txn, _ *recordv1.KeyedCall) { tx.Delete(a.keys.record) })
}

// settle changes the attempt's own record, even if the caller has gone or the store is full. If it fails, the
// record stays without an answer, as after a crash.
func (a *attempt) settle(ctx context.Context, change func(*store.Txn, *recordv1.KeyedCall)) {
	ctx = store.WithReserve(context.WithoutCancel(ctx))
	_ = a.update(ctx, func(tx *store.Txn) error {
		record := new(recordv1.KeyedCall)
		_, err := tx.Load(ctx, a.keys.record, record)
		if err == nil && record.GetAttempt() == a.id {
			change(tx, record)
		}
		return err
	})
}

// interrupted is the error for a first call that will never have an answer.
func (a *attempt) interrupted(began time.Time) error {
	return fault.New(fault.OutcomeUnknown,
		"the call with the idempotency key %q at %s was interrupted, and the gateway cannot know whether it was "+
			"carried out; look for what it would have made, and use a new key to try again",
		a.IdempotencyKey, began.UTC().Format(time.RFC3339)).With(firstCallDetail, "interrupted")
}

// unfinished is the error for a first call that may still get an answer.
func (a *attempt) unfinished(began time.Time) error {
	return fault.Retry(fault.OutcomeUnknown,
		"the call with the idempotency key %q at %s has no answer yet, because it is still running or its gateway "+
			"has stopped; this repeat did nothing",
		a.IdempotencyKey, began.UTC().Format(time.RFC3339)).With(firstCallDetail, "unfinished")
}

// Prune deletes the records in a partition that are past their Retention.
func Prune(ctx context.Context, s store.Store, p store.Partition) error {
	return store.Prune(ctx, s, p, recordPrefix, func(r store.Record) (bool, error) {
		record := new(recordv1.KeyedCall)
		unreadable := store.Decode(r, record) != nil
		return unreadable || time.Since(record.GetStartedAt().AsTime()) > Retention, nil //nolint:nilerr // it can answer no repeat
	})
}
