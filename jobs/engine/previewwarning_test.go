package engine

import (
	"errors"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAPreviewSaysWhatTheJobWouldWaitFor(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		wantWarning := func(after, words string) {
			t.Helper()
			req := h.shell()
			req.After = after
			warning := must(h.Preview(t.Context(), operator, req)).GetWarning()
			if !strings.Contains(warning, words) || (warning == "") != (words == "") {
				t.Errorf("the warning is %q, and should say %q", warning, words)
			}
		}
		wantWarning("", "")
		first := h.enqueue(h.shell())
		wantWarning("", "number 2 in its lane")
		wantWarning(first, "would wait for job "+first)
		h.cancel(first)
		wantWarning(first, "would never start")
	})
}

// noRoomStore says that it has no room for new work.
type noRoomStore struct{ store.Store }

func (noRoomStore) Full() error { return store.ErrFull }

func TestAFullStoreRefusesThePreviewOfANewJobButNotOfARepeat(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		repeat := h.shell()
		repeat.IdempotencyKey = "once"
		h.enqueue(repeat)
		h.spy().Store = noRoomStore{h.spy().Store}
		expect.Must(h.Preview(t.Context(), operator, repeat))
		if _, err := h.Preview(t.Context(), operator, h.shell()); !errors.Is(err, store.ErrFull) {
			t.Errorf("got %v", err)
		}
	})
}
