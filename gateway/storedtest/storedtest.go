// Package storedtest reads what the packages under gateway/internal have stored, for
// the compatibility tests, which cannot import those packages. It is not a public API,
// and carries no promise.
package storedtest

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/gateway/internal/webhook"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Read returns one OpAMP agent, the OpAMP connection settings and the webhooks of the
// owner's tenant, as the API would answer them. It starts no background work.
func Read(
	ctx context.Context, db store.Store, keys *keyring.Keyring, agents *fleet.Directory, owner access.Principal, opampAgent string,
) (map[string]proto.Message, error) {
	adapter := opamp.New(opamp.Config{Store: db, Keys: keys, Fleet: agents})
	agent, err := adapter.Agent(ctx, owner, opampAgent)
	if err != nil {
		return nil, err
	}
	connections, err := adapter.ListConnectionSettings(ctx, owner)
	if err != nil {
		return nil, err
	}
	webhooks, err := webhook.New(webhook.Config{Store: db, Keys: keys, Reader: audit.NewReader(db)}).ListWebhooks(ctx, owner, nil)
	if err != nil {
		return nil, err
	}
	return map[string]proto.Message{"opamp agent": agent, "opamp connections": connections, "webhooks": webhooks}, nil
}
