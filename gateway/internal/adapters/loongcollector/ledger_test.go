package loongcollector

import (
	"testing"

	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

func TestAnUpgradeSendsAConfigurationAgainOnlyToAnAgentThatIsStuck(t *testing.T) {
	item := rollout.Item{Kind: rollout.Pipeline, Name: "logs", Hash: []byte("12345678"), Body: []byte("{}")}
	tag := int64(item.Tag())
	for status, wantUpdates := range map[wire.Status]int{
		wire.Status_STATUS_APPLIED: 0, wire.Status_STATUS_FAILED: 0, wire.Status_STATUS_APPLYING: 1,
	} {
		l := configsOf(&recordv1.LoongCollectorLedger{Given: []string{"pipeline/logs"}}, nil)
		statuses := l.observe(inventory{{{Name: []byte("logs"), Version: tag, Status: status}}}, true, nil)
		updates := l.plan(rollout.Items{item})[0]
		if statuses[0].Tag != item.Tag() || len(updates) != wantUpdates || wantUpdates > 0 && updates[0].GetVersion() == tag {
			t.Errorf("at %s the statuses are %v, and the updates are %v", status, statuses, updates)
		}
	}
}

func TestAnUpgradeStillDeletesWhatV010GaveToAnAgentWithCompressedHeartbeats(t *testing.T) {
	known := []rollout.ItemStatus{
		{Kind: rollout.Pipeline, Name: "ours", Tag: 3, Status: rollout.Applied},
		{Kind: rollout.Pipeline, Name: "theirs", Tag: 5, Status: rollout.Applied},
	}
	l := configsOf(&recordv1.LoongCollectorLedger{Given: []string{"pipeline/ours"}}, known)
	l.observe(inventory{}, false, known)
	if updates := l.plan(nil)[0]; len(updates) != 1 || updates[0].GetName() != "ours" || updates[0].GetVersion() != deleted {
		t.Fatalf("the updates are %v", updates)
	}
	confirmation := inventory{{{Name: []byte("ours"), Version: deleted, Status: wire.Status_STATUS_APPLIED}}}
	if statuses := l.observe(confirmation, false, known); len(statuses) != 1 || len(l.plan(nil)[0]) > 0 || len(l) > 0 {
		t.Errorf("after the confirmation the statuses are %v, and the ledger is %v", statuses, l)
	}
}
