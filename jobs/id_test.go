package jobs_test

import (
	"fmt"
	"testing"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs"
)

func TestAJobsIDCarriesItsServersShard(t *testing.T) {
	seen := map[uuid.UUID]bool{}
	for i := range 1000 {
		tenant, server, key := fmt.Sprint(i%10), fmt.Sprint(i/10%10), fmt.Sprint(i/100)
		id := uuid.MustParse(jobs.ID(tenant, server, key))
		if id[0] != store.Shard(tenant, server) || seen[id] || id.Version() != 8 || id.Variant() != uuid.RFC4122 || id.String() != jobs.ID(tenant, server, key) {
			t.Fatalf("%s/%s/%s has the ID %s", tenant, server, key, id)
		}
		seen[id] = true
	}
}
