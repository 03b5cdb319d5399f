//go:build linux

package recovery_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestQueriesThatNeverEndWithinOneRowGiveUpTheirSlotsAtTheTimeout(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	a := s.Agent("web-1")
	query := func(sql string, timeoutSec int32) string {
		args, err := json.Marshal(map[string]string{"sql": sql})
		check(t, err)
		req := &apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "QUERY", ArgsJson: string(args), TimeoutSec: timeoutSec}
		return s.Enqueue(req).GetId()
	}
	// Each LIKE takes about a second, and SQLite looks for an interrupt only after the last.
	endless := "SELECT 0" + strings.Repeat(" + (a LIKE p)", 900) +
		" FROM (SELECT hex(zeroblob(500000)) a, '%' || hex(zeroblob(250)) || '1' p LIMIT 1)"
	const slots = 4
	var ids []string
	for range slots {
		ids = append(ids, query(endless, 1))
	}
	for _, id := range ids {
		if e := s.Await(id, failed).GetError(); e.GetCode() != fault.Timeout {
			t.Errorf("an endless query ended with %v", e)
		}
	}
	wantText(t, s.Await(query("SELECT 6 * 7", 20), succeeded).GetResult().GetOutput(), "[42]")
}
