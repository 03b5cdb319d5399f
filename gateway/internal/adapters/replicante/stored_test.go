package replicante

import (
	"encoding/json"
	"testing"
)

// The origin of an action is part of the store's format. This is one of format 1,
// which every later release must read.
func TestAnActionOfTheFirstFormatReadsWhole(t *testing.T) {
	const stored = `{"args":{"n":9007199254740993},"created_ts":"2026-01-02T03:04:05Z","headers":{"x-request-id":"7"},` +
		`"id":"0b0e8a52-5d0c-4b0b-9c53-1a6f4c1d2e3f","kind":"replicante.io/service.restart","requester":"CORE_API"}`
	var o origin
	if err := json.Unmarshal([]byte(stored), &o); err != nil {
		t.Fatal(err)
	}
	if again, err := json.Marshal(o); err != nil || string(again) != stored {
		t.Errorf("it reads as %s, %v", again, err)
	}
}
