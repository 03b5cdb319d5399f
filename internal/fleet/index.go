package fleet

import (
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// Index describes the entries by which agents are found by name, by gateway and by problem.
func Index() store.Index {
	entries := func(r store.Record) (keys []string, _ error) {
		server, record := ServerOfKey(r.Key), new(recordv1.Agent)
		if err := store.Decode(r, record); err != nil {
			return nil, err
		}
		if !record.GetDecommissioned() {
			keys = server.aliasKeys(record.GetAgent())
		} else if record.GetKeepsIdAlias() {
			keys = []string{server.idAliasKey(record.GetAgent())}
		}
		if holder := record.GetAgent().GetGatewayId(); holder != "" {
			keys = append(keys, server.heldKey(holder))
		}
		for _, p := range record.GetAgent().GetProblems() {
			keys = append(keys, server.problemKey(p))
		}
		return keys, nil
	}
	return store.Index{Source: AgentPrefix, Prefixes: []string{"alias/", heldPrefix, problemPrefix}, Entries: entries}
}
