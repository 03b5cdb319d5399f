// Package rekeyrules gathers the rules by which every part of the gateway moves its records to new keys.
package rekeyrules

import (
	"slices"

	"github.com/yakgate/yakgate/gateway/internal/webhook"
	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/jobs/batch"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/signing/keyring"
)

// NewMover returns a Mover that knows every kind of record.
func NewMover(s store.Store, keys *keyring.Keyring) *rekey.Mover {
	return &rekey.Mover{Store: s, Keys: keys, Rules: slices.Concat(
		engine.RekeyRules(s, keys), batch.RekeyRules(keys), rollout.RekeyRules(s, keys),
		[]rekey.Rule{fleet.RekeyRule(keys), webhook.RekeyRule(keys), seal.RekeyRule(keys)},
	)}
}
