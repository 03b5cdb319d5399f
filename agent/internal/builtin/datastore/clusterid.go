package datastore

import (
	"strings"
	"sync"

	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// clusterIDFormat is the format of a clusterIDRecord.
const clusterIDFormat = 1

// clusterIDFile gives a Redis a lasting cluster ID. Redis has only its replication ID, which changes at each restart
// and promotion, so the agent keeps the one that it saw first.
type clusterIDFile struct {
	path string
	mu   sync.Mutex // is held while the file is read and written
}

type clusterIDRecord struct {
	Format    int    `json:"format"`
	ClusterID string `json:"cluster_id"`
	// Shared says that the node was replicating when the ID was taken, so that its primary or its replicas had the
	// same one. An ID that is not shared is replaced when the node first replicates.
	Shared bool `json:"shared"`
}

// lastingID returns the cluster ID of the Redis that has answered INFO with f.
func (c *clusterIDFile) lastingID(f fields) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var kept clusterIDRecord
	found, err := undo.ReadJSON(c.path, clusterIDFormat, &kept)
	if err != nil {
		return "", err
	}
	current := clusterIDRecord{Format: clusterIDFormat, ClusterID: f["master_replid"], Shared: f.replicating()}
	if found && (kept.Shared || !current.Shared) {
		return kept.ClusterID, nil
	}
	if current.ClusterID == "" {
		return "", nil
	}
	if err := undo.WriteJSON(c.path, current); err != nil {
		return "", fault.New(fault.ExecutionFailed,
			"cannot save its cluster ID: %w; make room in the state folder, or set cluster_id in its settings", err)
	}
	return current.ClusterID, nil
}

// replicating reports whether a node is in step with a primary or with a replica.
func (f fields) replicating() bool {
	if f.role() == secondary {
		return f["master_link_status"] == "up"
	}
	for name, value := range f {
		// A backup tool that fetches a snapshot is listed as a replica with the port 0.
		if strings.HasPrefix(name, "slave") && strings.Contains(value, "state=online") && !strings.Contains(value, "port=0,") {
			return true
		}
	}
	return false
}
