package client

import (
	"context"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// RevokeKeyAndDescendants revokes an API key, the keys and tokens that it made, those that they made, and so on. id is
// the key's ID, or the key itself. The returned key's Revocation lists them, and the agents that enrolled with those
// tokens. The client's own key stays, unless id names it. The call may be repeated.
//
// A gateway that is too old for this revokes only the one key. The error is then ERR_UNSUPPORTED_VERSION.
func (c *Client) RevokeKeyAndDescendants(ctx context.Context, id string) (*apiv1.Key, error) {
	key, err := c.Access.RevokeKey(ctx, &apiv1.RevokeKeyRequest{Id: id, Descendants: true})
	if err == nil && key.GetRevocation() == nil {
		return nil, fault.New(fault.UnsupportedVersion,
			"key %s is revoked, but the gateway is too old to revoke what it made; upgrade it, and repeat this", key.GetId())
	}
	return key, err
}
