package cluster

import (
	"bytes"
	"strconv"
	"testing"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestAFollowerOnAnotherGatewayKeepsGettingAFloodWithExactGaps(t *testing.T) {
	t.Parallel()
	all := gateways(t, 2, testbed.Redis(t).URL)
	a, watcher := all[0].Agent("web"), all[1]
	// Each line has 16 bytes and its own number, so a chunk shows where it belongs.
	const lineBytes, first = 16, 100_000_000_000_000
	id := watcher.Enqueue(a.Shell("seq 100000000000000 999999999999999")).GetId()
	var position, gaps uint64
	var job *apiv1.Job
	for update, err := range watcher.Client.WatchJob(watcher.Context(), &apiv1.WatchJobRequest{Id: id}) {
		check(t, err)
		chunk := update.GetOutput()
		if chunk == nil {
			job = update.GetJob()
			continue
		}
		position += chunk.GetSkippedBytes()
		data := chunk.GetData()
		rest := (lineBytes - position%lineBytes) % lineBytes
		line := strconv.AppendUint(nil, first+(position+rest)/lineBytes, 10)
		if uint64(len(data)) >= rest+lineBytes && !bytes.HasPrefix(data[rest:], line) {
			t.Fatalf("the chunk at %d begins with %.40q", position, data)
		}
		position += uint64(len(data))
		if chunk.GetSkippedBytes() == 0 {
			continue
		}
		gaps++
		if gaps == 3 {
			_, err := watcher.Client.Jobs.CancelJob(watcher.Context(), &apiv1.CancelJobRequest{Id: id})
			check(t, err)
		}
	}
	if kept := position - job.GetResult().GetSkippedBytes(); kept > wirelimit.OutputBytes || kept < wirelimit.OutputBytes*9/10 {
		t.Errorf("%d of %d bytes are kept", kept, position)
	}
}
