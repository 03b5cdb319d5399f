package rest

import (
	"encoding/json"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

var badBodies = map[string]string{
	`{"type": "PING"`:                        "at byte 15",
	`null`:                                   "must be a JSON object",
	`["PING"]`:                               "must be a JSON object",
	`{"sever_id": "web"}`:                    `did you mean "server_id"`,
	`{"timeout_sec": "hunter2"}`:             "timeout",
	`{"metadata": "hunter2"}`:                "metadata",
	`{"args": {}, "args_json": "hunter2"}`:   "not both",
	"{\"args\": {\"a\": \"hunter2\xff\"}}":   "UTF-8",
	`{"type": "A", "type": "B"}`:             `"type"`,
	`{"type": "A", "type": "B", "args": {}}`: `"type"`,
	`{"args": {"a": 1}, "args": {"a": 2}}`:   `"args"`,
}

func TestABadBodyIsExplainedWithoutItsValues(t *testing.T) {
	for body, words := range badBodies {
		if err := decodeRequest([]byte(body), new(apiv1.EnqueueJobRequest)); err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gave %v, want %q", body, err, words)
		}
	}
}

// FuzzDecodeRequest holds the decoder to protojson, from which only args may differ.
func FuzzDecodeRequest(f *testing.F) {
	for body := range badBodies {
		f.Add([]byte(body))
	}
	f.Add([]byte(`{"serverId": "web", "type": "SHELL", "args": {"n": 9007199254740993}, "metadata": {"a": "<b>"}}`))
	f.Add([]byte(`{"args": [], "required_capabilities": ["nginx"], "timeout_sec": "5"}`))
	f.Add([]byte(`{"args": null, "args_json": "{}"}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		got, want := new(apiv1.EnqueueJobRequest), new(apiv1.EnqueueJobRequest)
		err, theirs := decodeRequest(body, got), protojson.Unmarshal(body, want)
		if err != nil {
			if theirs == nil && json.Valid(body) && (want.GetArgs() == nil || want.GetArgsJson() == "") {
				t.Fatalf("refused what protojson reads: %v", err)
			}
			return
		}
		if _, err := proto.Marshal(got); err != nil || got.GetArgs() != nil {
			t.Fatalf("%v cannot go on as it is: %v", got, err)
		}
		if theirs == nil && want.GetArgs() != nil {
			if !strings.Contains(string(body), got.GetArgsJson()) || !json.Valid([]byte(got.GetArgsJson())) {
				t.Fatalf("the args became %q", got.GetArgsJson())
			}
			want.Args, want.ArgsJson = nil, got.GetArgsJson()
		}
		if theirs == nil && !proto.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}
