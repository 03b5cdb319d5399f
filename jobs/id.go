// Package jobs answers two questions about a job without calling a gateway: what its ID
// will be, and what its state means. To enqueue and follow jobs, use package api/client.
package jobs

import (
	"crypto/sha256"

	"github.com/google/uuid"
)

// ID returns the ID of the job that has an idempotency key on a server. The same three values
// always give the same ID, which is how the gateway recognises a repeated request.
//
// tenantID and serverID are the lower-case UUIDs that the API returns, not names.
func ID(tenantID, serverID, idempotencyKey string) string {
	server := tenantID + "\x00" + serverID + "\x00"
	sum := sha256.Sum256([]byte(server + idempotencyKey))
	id := uuid.UUID(sum[:16])
	id[0] = sha256.Sum256([]byte(server))[0] // the server's shard, which says where the job is stored
	id[6] = id[6]&0x0f | 0x80                // version 8
	id[8] = id[8]&0x3f | 0x80                // the variant of RFC 9562
	return id.String()
}
