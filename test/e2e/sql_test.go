package e2e

import (
	"encoding/json"
	"testing"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/rows"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

const countForEver = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n+1 FROM r) "

func TestSQLOnAnAgent(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "250ms"))
	// With fewer threads than queries, those that never yielded would starve the heartbeats.
	a := g.Agent("web", harness.Env("GOMAXPROCS=2"))
	enqueue := func(sql string) string {
		args := must(json.Marshal(commandspec.QueryArgs{SQL: sql}))(t)
		return g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: a.Name, Type: commandspec.Query, ArgsJson: string(args)}).GetId()
	}
	awaitHeartbeats := func(n int) {
		for status, err := range g.Client.WatchStatus(g.Context(), &apiv1.WatchStatusRequest{Name: a.Name}) {
			must(status, err)(t)
			if n--; n == 0 {
				return
			}
		}
	}

	t.Run("the largest result is kept without a gap", func(t *testing.T) {
		id := enqueue(countForEver + "SELECT n, hex(zeroblob(50)) FROM r")
		var reader rows.Reader
		size := 0
		for _, update := range collect(t, g.Client.WatchJob(g.Context(), &apiv1.WatchJobRequest{Id: id})) {
			must(reader.Feed(update.GetOutput().GetData()))(t)
			size += len(update.GetOutput().GetData())
		}
		data := must(g.Await(id, succeeded).GetResult().GetData().MarshalJSON())(t)
		summary := must(reader.End(data))(t)
		if summary.Truncated != rows.ByteLimit || size < rows.SQLResultBytes-200 {
			t.Errorf("%d bytes, %+v", size, summary)
		}
	})

	t.Run("heartbeats and jobs go on beside endless queries", func(t *testing.T) {
		var ids []string
		for range limitSQLQueries {
			ids = append(ids, g.Await(enqueue(countForEver+"SELECT n FROM r WHERE n = 1"), running).GetId())
		}
		awaitHeartbeats(4)
		succeed(g, ping(a.Name))
		for _, id := range ids {
			must(g.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: id}))(t)
			g.Await(id, cancelled)
		}
		g.Await(enqueue("SELECT * FROM cpu_usage()"), succeeded)
	})
}

// limitSQLQueries is SQLQueries in docs/limits.md.
const limitSQLQueries = 4
