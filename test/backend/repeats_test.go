package backend

import (
	"net/http"
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func TestNoQueryParameterIsDroppedInSilence(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	id := call(t, g, new(apiv1.Job), 200, "POST /v1/jobs", `{"server_id": "web-1", "type": "PING", "metadata": {"a": "1", "b": "2"}}`).GetId()
	for _, c := range []struct{ route, says string }{
		{"GET /v1/agents?selector=a%3D1&selector=b%3D2", "selector"},
		{"GET /v1/jobs?server_id=web-1&serverId=web-2", "server_id"},
		{"GET /v1/jobs?metadata[a]=1&metadata[a]=2", "metadata"},
		{"GET /v1/jobs?metadata=a&metadata=1", "metadata[KEY]=VALUE"},
		{"GET /v1/jobs?metadata[a=2", "metadata[KEY]=VALUE"},
		{"GET /v1/jobs?metadata[a]b=2", "metadata[KEY]=VALUE"},
		{"GET /v1/jobs?metadata[a[b]]=2", "metadata[KEY]=VALUE"},
		{"GET /v1/jobs?metadata[a%0A]=2", "metadata[KEY]=VALUE"},
		{"GET /v1/jobs?type[=SHELL", "type"},
		{"GET /v1/jobs/" + id + "?id=other", "path"},
		{"GET /v1/jobs/" + id + "?id=" + id + "&id=other", "id"},
		{"GET /v1/jobs/" + id + "/wait?id=other", "path"},
		{"GET /v1/jobs/" + id + "/wait?timeout=1s&timeout.seconds=2", "timeout"},
		{"GET /v1/jobs/" + id + "/watch?id=other", "path"},
		{"GET /v1/jobs/" + id + "/watch?after_seq=1&after_seq=2", "after_seq"},
		{"GET /v1/events?filter.job_id=a&filter.jobId=b", "filter.job_id"},
		{"GET /v1/backup?tenant=a", "unknown parameter"},
		{"GET /v1/audit/export?since=a&since=b", "unknown parameter"},
		{"DELETE /v1/agents/web-1?name=web-2", "path"},
		{"PUT /v1/opamp/connections/own?selector=a%3D1&selector=b%3D2", "JSON body"},
	} {
		reply := send(t, g, c.route, "")
		if text := readAll(t, reply); !strings.Contains(text, "ERR_INVALID_ARGS") || !strings.Contains(text, c.says) {
			t.Errorf("%s: want a refusal that says %q, got %s: %.200q", c.route, c.says, reply.Status, text)
		}
		check(t, reply.Body.Close())
	}
	for route, want := range map[string]int{
		"GET /v1/jobs?metadata[a]=1&metadata[b]=2":                                            1,
		"GET /v1/jobs?metadata[a]=1&metadata[b]=3":                                            0,
		"GET /v1/jobs?states=JOB_STATE_EXPIRED&states=JOB_STATE_REJECTED":                     0,
		"GET /v1/jobs?pageSize=5&type=PING&metadata%5Ba%5D=1&server_id=web-1&metadata[b]=%32": 1,
	} {
		if got := len(call(t, g, new(apiv1.ListJobsResponse), 200, route, "").GetJobs()); got != want {
			t.Errorf("%s lists %d jobs, want %d", route, got, want)
		}
	}
	// Some generated clients repeat the path's fields in the query.
	call(t, g, new(apiv1.Job), 200, "GET /v1/jobs/"+id+"?id="+id, "")
}

func TestAHeaderWithTwoValuesIsRefused(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	for _, name := range []string{"Authorization", "Yakgate-Tenant", "Last-Event-ID"} {
		req := newRequest(t, g, "GET /v1/agents", "")
		req.Header.Add(name, "default")
		req.Header.Add(name, "other")
		reply := roundTrip(t, g, req)
		if text := readAll(t, reply); reply.StatusCode != http.StatusBadRequest || !strings.Contains(text, name) {
			t.Errorf("%s twice: got %s: %s", name, reply.Status, text)
		}
		check(t, reply.Body.Close())
	}
}
