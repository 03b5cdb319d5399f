package idempotency

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// rig is a real store whose commits a test can break, and an action that counts its runs.
type rig struct {
	store.Store
	ctx  context.Context
	call Call
	runs atomic.Int32
	// commit, if it is set, takes the place of each commit. apply makes the real one.
	commit func(apply func() error) error
	// full refuses the commits that may not use the store's reserve.
	full bool
}

func inRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		db := expect.Must(boltstore.Open(filepath.Join(dir, "db")))
		defer db.Close()
		rights := access.New(db, expect.Must(keyring.Open(dir, nil)))
		defer rights.Close()
		test(t, &rig{Store: db, ctx: t.Context(), call: Call{
			APIKey: expect.Must(rights.Bootstrap(t.Context())), TenantID: rights.DefaultTenant(), Method: "CreateToken",
			IdempotencyKey: "the-key", Request: &apiv1.CreateTokenRequest{ServerId: "the-request"}, Timeout: time.Minute,
		}})
	})
}

func (r *rig) Commit(ctx context.Context, c store.Commit) error {
	if r.full && store.ShareOf(ctx) != store.WholeReserve {
		return store.ErrFull
	}
	if r.commit == nil {
		return r.Store.Commit(ctx, c)
	}
	return r.commit(func() error { return r.Store.Commit(ctx, c) })
}

// do makes the call. work runs inside the action, and its error fails the action.
func (r *rig) do(ctx context.Context, work func(context.Context) error) (secret string, err error) {
	reply, err := Do(ctx, r, r.call, func(ctx context.Context) (proto.Message, error) {
		return &apiv1.CreateTokenResponse{Secret: fmt.Sprint("the-secret-", r.runs.Add(1))}, work(ctx)
	})
	if err != nil {
		return "", err
	}
	return reply.(*apiv1.CreateTokenResponse).GetSecret(), nil
}

func succeed(context.Context) error { return nil }

func (r *rig) expectAnswer(t *testing.T, run int) {
	t.Helper()
	if secret, err := r.do(r.ctx, succeed); secret != fmt.Sprint("the-secret-", run) || int(r.runs.Load()) != run {
		t.Errorf("after %d runs the answer is %q, %v; want that of run %d", r.runs.Load(), secret, err, run)
	}
}

func (r *rig) records() []store.Record {
	return expect.Must(store.ScanAcross(r.ctx, r, store.Range{Prefix: recordPrefix, Limit: 100}))
}

var errUnconfirmed = fault.Retry(fault.Unavailable, "%w", store.ErrUnknown)

func TestARepeatWaitsForTheFirstCallEvenIfItsCallerHasGone(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		var first sync.WaitGroup
		defer first.Wait()
		ctx, hangUp := context.WithCancel(r.ctx)
		first.Go(func() {
			_, _ = r.do(ctx, func(ctx context.Context) error {
				hangUp()
				time.Sleep(RepeatWait / 2)
				return ctx.Err()
			})
		})
		<-ctx.Done()
		r.expectAnswer(t, 1)
	})
}

func TestARefusalFreesTheKey(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		_, err := r.do(r.ctx, func(context.Context) error { return fault.Field("name", "is wrong") })
		expect.Fault(t, err, fault.InvalidArgs, "is wrong")
		r.call.Request = &apiv1.CreateTokenRequest{Uses: 2}
		r.expectAnswer(t, 2)
	})
}

func TestAFailureThatMayHaveActedKeepsTheKey(t *testing.T) {
	for _, failure := range []error{errUnconfirmed, context.DeadlineExceeded, errors.New("a bug")} {
		inRig(t, func(t *testing.T, r *rig) {
			for range 2 {
				_, err := r.do(r.ctx, func(context.Context) error { return failure })
				expect.Fault(t, err, fault.OutcomeUnknown, "cannot know")
				if fault.IsRetryable(err) || r.runs.Load() != 1 {
					t.Errorf("after %d runs: %v", r.runs.Load(), err)
				}
			}
		})
	}
}

func TestAfterACrashBeforeTheAnswerIsStoredARepeatSaysThatItCannotKnow(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		expect.Must(r.do(r.ctx, func(context.Context) error {
			r.commit = func(func() error) error { return fault.Retry(fault.Unavailable, "the gateway has crashed") }
			return nil
		}))
		r.commit = nil
		early := expect.Err(r.do(r.ctx, succeed))
		expect.Fault(t, early, fault.OutcomeUnknown, "no answer yet")
		time.Sleep(r.call.Timeout)
		late := expect.Err(r.do(r.ctx, succeed))
		expect.Fault(t, late, fault.OutcomeUnknown, "cannot know")
		if !fault.IsRetryable(early) || fault.IsRetryable(late) || r.runs.Load() != 1 {
			t.Errorf("after %d runs: %v, and then %v", r.runs.Load(), early, late)
		}
	})
}

func TestAnUnconfirmedRecordOfACallIsTakenBack(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.commit = func(apply func() error) error {
			r.commit = nil
			return errors.Join(apply(), errUnconfirmed)
		}
		expect.Fault(t, expect.Err(r.do(r.ctx, succeed)), fault.Unavailable, "was not carried out")
		r.expectAnswer(t, 1)
	})
}

func TestARecordRevealsNothingAndIsNotBelievedOnceChanged(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.expectAnswer(t, 1)
		record := r.records()[0]
		if stored := record.Key + string(record.Value); strings.Contains(stored, "the-") {
			t.Errorf("the store holds %q", stored)
		}
		expect.OK(store.Update(r.ctx, r, store.PartitionOf(r.call.TenantID), func(tx *store.Txn) error {
			record.Value[len(record.Value)-1]++
			tx.Put(record.Key, record.Value)
			return nil
		}))
		expect.Fault(t, expect.Err(r.do(r.ctx, succeed)), fault.InvalidSignature, "was changed")
	})
}

func TestARecordIsKeptForItsRetentionAndThenDeleted(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.expectAnswer(t, 1)
		for _, left := range []int{1, 0} {
			time.Sleep(Retention - time.Minute)
			expect.OK(Prune(r.ctx, r, store.PartitionOf(r.call.TenantID)))
			if len(r.records()) != left {
				t.Errorf("%d records are left, and not %d", len(r.records()), left)
			}
		}
		r.expectAnswer(t, 2)
	})
}

func TestAKeyIsForOneRequestOfOneMethod(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.expectAnswer(t, 1)
		r.call.Request = &apiv1.CreateTokenRequest{Uses: 2}
		expect.Fault(t, expect.Err(r.do(r.ctx, succeed)), fault.Conflict, "another request")
		r.call.Method = "CreateKey"
		r.expectAnswer(t, 2)
	})
}

func TestAnActionEndsByTheDeadlineThatRepeatsGoBy(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		expect.Must(r.do(r.ctx, func(ctx context.Context) error {
			if deadline, _ := ctx.Deadline(); time.Until(deadline) != r.call.Timeout {
				t.Errorf("its deadline is %v", deadline)
			}
			return nil
		}))
	})
}

func TestAnAnswerIsStoredInAStoreThatItsActionHasFilled(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		expect.Must(r.do(r.ctx, func(context.Context) error {
			r.full = true
			return nil
		}))
		r.expectAnswer(t, 1)
	})
}

func TestAnAttemptNeverFreesTheKeyOfAnother(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.commit = func(func() error) error {
			// This claim is lost, and another attempt acts before it is taken back.
			r.commit = nil
			r.expectAnswer(t, 1)
			return errUnconfirmed
		}
		expect.Fault(t, expect.Err(r.do(r.ctx, succeed)), fault.Unavailable, "send it again")
		r.expectAnswer(t, 1)
	})
}
