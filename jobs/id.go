// Package jobs answers two questions about a job without calling a gateway: what its ID
// will be, and what its state means. To enqueue and follow jobs, use package api/client.
package jobs

import (
	"crypto/sha256"

	"github.com/google/uuid"
)

// ID derives a job's ID from what makes it unique, so creating the job is the
// dedupe. The first byte is the server's shard, which says where it is stored.
func ID(tenantID, serverID, idempotencyKey string) string {
	server := tenantID + "\x00" + serverID + "\x00"
	sum := sha256.Sum256([]byte(server + idempotencyKey))
	id := uuid.UUID(sum[:16])
	id[0] = sha256.Sum256([]byte(server))[0]
	id[6] = id[6]&0x0f | 0x80 // version 8
	id[8] = id[8]&0x3f | 0x80
	return id.String()
}
