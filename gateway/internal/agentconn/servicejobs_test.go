package agentconn

import "testing"

func TestOnlyTheResultOfARealServiceJobCounts(t *testing.T) {
	type outcome struct {
		service     string
		running, ok bool
	}
	for data, want := range map[string]outcome{
		`{"service":"nginx","before":"running","after":"stopped","actions":["stop"],"dry_run":false}`:  {"nginx", false, true},
		`{"service":"nginx","before":"stopped","after":"running","actions":["start"],"dry_run":false}`: {"nginx", true, true},
		`{"service":"nginx","before":"running","after":"stopped","actions":["stop"],"dry_run":true}`:   {},
		`{"after":"stopped"}`: {},
		`{"service":1}`:       {},
		``:                    {},
	} {
		var got outcome
		if got.service, got.running, got.ok = serviceAfter(data); got != want {
			t.Errorf("%s gives %+v", data, got)
		}
	}
}
