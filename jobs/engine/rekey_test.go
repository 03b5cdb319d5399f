package engine

import (
	"testing"

	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/signing/keyring"
)

func TestWaitingJobsOfAnySizeAreSentAfterARotationHasRetiredTheirKeys(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h, keys := enrol(t, s, "web"), s.Keys.(*keyring.Keyring)
		small := h.request("SHELL", `{"command": "cat", "stdin": "hunter2"}`)
		small.Lane = "other"
		ids := []string{h.enqueue(h.large()), h.enqueue(small)}
		for range 2 {
			must(keys.Rotate(keys.Generation(), nil))
		}
		must(0, (&rekey.Mover{Store: s.Store, Keys: keys, Rules: RekeyRules(s.Store, keys)}).MoveAll(t.Context()))
		must(keys.Rotate(keys.Generation(), nil))
		h.connect()
		h.wantSent(ids...)
	})
}
