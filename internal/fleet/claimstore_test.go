package fleet_test

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

// sharedStore stands for a store that several gateways use.
type sharedStore struct {
	store.Store
	commits int
	// beforeCommit, if set, runs once, when the next commit has been prepared.
	beforeCommit func()
}

func (*sharedStore) Shared() bool { return true }

func (s *sharedStore) Commit(ctx context.Context, c store.Commit) error {
	if before := s.beforeCommit; before != nil {
		s.beforeCommit = nil
		before()
	}
	s.commits++
	return s.Store.Commit(ctx, c)
}

// poller returns a store with one external agent, and a function that polls a new gateway as that agent.
func poller(t *testing.T) (s *sharedStore, poll func() *fleet.Claim) {
	s = &sharedStore{Store: expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store")))}
	t.Cleanup(func() { _ = s.Close() })
	server := fleet.ExternalServer("tenant", fleet.OpAMP, "key")
	agent := fleet.ExternalAgent{Protocol: fleet.OpAMP}
	expect.OK(fleet.NewDirectory(s, nil).RegisterExternal(t.Context(), server, agent))
	return s, func() *fleet.Claim {
		gateway := fleettest.New(s).Presence
		return expect.Must(gateway.ConnectExternal(t.Context(), fleet.ExternalConnection{Server: server}))
	}
}

func TestALostClaimCannotStoreItsSequenceNumber(t *testing.T) {
	_, poll := poller(t)
	old, current := poll(), poll()
	expect.OK(current.Processed(t.Context(), 7))
	expect.Fault(t, old.Processed(t.Context(), 3), fault.Conflict, "newer connection")
	if next := poll().NextSequence(); next != 8 {
		t.Errorf("the next gateway expects the number %d", next)
	}
}

func TestAClaimThatIsLostJustBeforeItsCommitWritesNothing(t *testing.T) {
	s, poll := poller(t)
	old := poll()
	s.beforeCommit = func() { poll() }
	err := store.Update(t.Context(), old.Store(), old.Server.Partition(), func(tx *store.Txn) error {
		tx.Put("report", nil)
		return nil
	})
	expect.Fault(t, err, fault.Conflict, "newer connection")
	if records := expect.Must(s.Get(t.Context(), old.Server.Partition(), "report")); records[0].Version != 0 {
		t.Error("the record was written")
	}
}

func TestFastPollsStopStoringTheirNumbersAndAreStillAdmitted(t *testing.T) {
	s, poll := poller(t)
	claim := poll()
	const polls = 10 * fleet.AgentEvents
	for sequence := range uint64(polls) {
		expect.OK(claim.AdmitMessage())
		expect.OK(claim.Processed(t.Context(), sequence))
	}
	if s.commits > fleet.AgentEvents || claim.NextSequence() != polls {
		t.Errorf("after %d commits the next number is %d", s.commits, claim.NextSequence())
	}
}
