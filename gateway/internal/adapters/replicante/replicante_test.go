package replicante

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestEveryEndButSuccessIsFailed(t *testing.T) {
	want := map[string]string{
		"QUEUED": stateNew, "DISPATCHED": stateNew, "ACCEPTED": stateNew, "RUNNING": stateRunning, "SUCCEEDED": stateDone,
		"FAILED": stateFailed, "REJECTED": stateFailed, "CANCELLED": stateFailed, "EXPIRED": stateFailed, "UNKNOWN": stateFailed,
	}
	for number, name := range apiv1.JobState_name {
		if number == 0 {
			continue
		}
		state := apiv1.JobState(number)
		latest := historyOf("id", &apiv1.Job{State: state}, []*apiv1.TimelineEntry{{State: apiv1.JobState_JOB_STATE_QUEUED}, {State: state}})[0]
		if latest.State != want[strings.TrimPrefix(name, "JOB_STATE_")] || latest.State != stateNew && latest.StatePayload.JobState != name {
			t.Errorf("%s: %+v", name, latest)
		}
	}
}

func TestAContradictedVerdictIsFailedAndUnknownUntilItIsReviewed(t *testing.T) {
	for _, verdict := range []apiv1.JobState{apiv1.JobState_JOB_STATE_SUCCEEDED, apiv1.JobState_JOB_STATE_FAILED} {
		job, timeline := &apiv1.Job{State: verdict, Contradicted: true}, []*apiv1.TimelineEntry{{State: verdict}}
		if latest := historyOf("id", job, timeline)[0]; latest.State != stateFailed || latest.StatePayload.JobState != "JOB_STATE_UNKNOWN" {
			t.Errorf("%s: %s, %+v", verdict, latest.State, latest.StatePayload)
		}
		job.ReviewedBy = "key:ops/1"
		if latest := historyOf("id", job, timeline)[0]; latest.StatePayload.JobState != verdict.String() {
			t.Errorf("%s, reviewed: %+v", verdict, latest.StatePayload)
		}
	}
}

func TestAnErrorWithAReasonNamesACommand(t *testing.T) {
	failure := remedy.NoSuchAgent.Of(fault.New(fault.NotFound, "there is no such agent"))
	w := httptest.NewRecorder()
	writeError(w, refuse(http.StatusBadRequest, actionNotAvailable, failure))
	if w.Code != http.StatusBadRequest || !strings.Contains(w.Body.String(), "`yakgate agent list`") {
		t.Errorf("a refusal is HTTP %d: %s", w.Code, w.Body)
	}
	var p payload
	expect.OK(new(call).addOutcome(t.Context(), &p, &apiv1.Job{Error: failure.Proto()}, false))
	if !strings.Contains(p.Error, "`yakgate agent list`") {
		t.Errorf("an action's error is %q", p.Error)
	}
}

func TestHeadersAreKeptWithoutCredentials(t *testing.T) {
	h := http.Header{}
	for name, value := range map[string]string{
		"Authorization": "x", "Proxy-Authorization": "x", "Cookie": "x", "X-Api-Key": "x", "X-Auth-Token": "x", "X-Auth": "x", "X-Db-Password": "x",
		"Cf-Access-Jwt-Assertion": "x", "X-Copy": "my the-key", "X-Forwarded": "Bearer abcdefghij", "Referer": "https://u:p@host/", "User-Agent": "curl",
		"X-Author": "ops", "X-Custom-Header": "basic check", "Idempotency-Key": "k", "X-Monkey": "1",
	} {
		h.Set(name, value)
	}
	h.Add("X-Monkey", "2")
	want := map[string]string{"x-author": "ops", "x-custom-header": "basic check", "idempotency-key": "k", "x-monkey": "1, 2"}
	if got := keptHeaders(h, "the-key"); !maps.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestZipkinsHeadersCarryATraceToo(t *testing.T) {
	const long, span = "5b8aa5a2d2c872e8321cf37308d69df2", "051581bf3cb55c13"
	for _, c := range [][3]string{
		{long, "1", "00-" + long + "-" + span + "-01"}, {long[16:], "0", "00-0000000000000000" + long[16:] + "-" + span + "-00"}, {"nonsense", "1", ""},
	} {
		if got := telemetry.Traceparent(traceOf(http.Header{"X-B3-Traceid": {c[0]}, "X-B3-Spanid": {span}, "X-B3-Sampled": {c[1]}})); got != c[2] {
			t.Errorf("%v: got %q", c, got)
		}
	}
}

func TestAVersionIsSplitIntoNumberCheckoutAndTaint(t *testing.T) {
	for text, want := range map[string]agentVersion{
		"v1.2.3": {"v1.2.3", "1.2.3", "not tainted"}, "dev": {"dev", "dev", "unknown"},
		"v1.2.4-0.20300131120000-0123456789ab+dirty": {"0123456789ab", "1.2.4-0.20300131120000-0123456789ab", "working directory tainted"},
	} {
		if got := versionOf(text); got != want {
			t.Errorf("%s: got %+v", text, got)
		}
	}
}

func FuzzParseSchedule(f *testing.F) {
	for _, seed := range []string{
		"", "\uFEFF{}\r\n", `{"action_id":null,"args":null,"created_ts":null,"requester":null}`, `{"args":[1e3,"\u0000"]}`, `[]`, `{"requester":1}`,
		`{"action_id":"7D0E2A523C1F4B6E9A415F2C8D1E6B30","created_ts":"0000-01-01T00:00:00+02:00","requester":"CORE_API"}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		o, err := parseSchedule(body, time.Now())
		if err != nil {
			if !fault.Is(err, fault.InvalidArgs) {
				t.Errorf("refused with %v", fault.From(err).Code)
			}
			return
		}
		var again origin
		kept, err := json.Marshal(o)
		if err != nil || json.Unmarshal(kept, &again) != nil || uuid.Validate(again.ID) != nil || !again.CreatedTS.Equal(o.CreatedTS) || again.CreatedTS.Location() != time.UTC {
			t.Errorf("%+v is kept as %s, %v", o, kept, err)
		}
	})
}

func TestAKeyHasOnlyItsShareOfTheCallsInFlight(t *testing.T) {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	db := expect.Must(boltstore.Open(filepath.Join(dir, "db")))
	defer db.Close()
	rights := access.New(db, expect.Must(keyring.Open(dir, nil)))
	defer rights.Close()
	key := expect.Must(rights.Bootstrap(t.Context()))
	e := New(Config{Access: rights, Fleet: fleet.NewDirectory(db, nil), Authorize: func(access.Principal, string) error { return nil }})
	status := func(key string) int {
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, Prefix+"db1/api/unstable/info/agent", nil)
		r.SetBasicAuth("core", key)
		e.ServeHTTP(w, r)
		return w.Code
	}
	p := expect.Must(rights.Authenticate(t.Context(), key, ""))
	other := expect.Must(rights.CreateKey(t.Context(), p, &apiv1.CreateKeyRequest{Name: "other", Owner: true})).GetSecret()
	expect.OK(e.calls.Take(p.Holder(), quota.Share(ReplicanteCalls)))
	if own, others := status(key), status(other); own != http.StatusTooManyRequests || others != http.StatusNotFound {
		t.Errorf("the key that has its share got %d, and another key %d", own, others)
	}
	e.calls.Release(p.Holder(), 1)
	if got := status(key); got != http.StatusNotFound {
		t.Errorf("after one call had ended, the key got %d", got)
	}
}
