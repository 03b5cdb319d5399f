package frames

import (
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

func TestAFloodTakesBoundedMemoryAndMakesNoRoomForAReplay(t *testing.T) {
	var s Session
	key, now := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), time.Now()
	frame, err := s.Sign(key, agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply), "", now)
	if err != nil {
		t.Fatal(err)
	}
	open := func() error { return s.Verify(frame, new(agentv1.HeartbeatReply), now, signing.PublicKey(key)) }
	if err := open(); err != nil {
		t.Fatal(err)
	}
	for range MessagesInWindow {
		s.remember(seenMessage{uuid.New(), now.UnixNano() + 1}, now)
	}
	if err := open(); !fault.Is(err, fault.ReplayDetected) || len(s.seen) != MessagesInWindow {
		t.Errorf("with %d messages remembered, a replay gives %v", len(s.seen), err)
	}
}
