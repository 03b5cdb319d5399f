package answer

import (
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func targets(n uint32) *apiv1.QueryResponse {
	return &apiv1.QueryResponse{Part: &apiv1.QueryResponse_Targets{Targets: n}}
}

func ended(name string, err error, cutOff string) *apiv1.QueryResponse {
	return &apiv1.QueryResponse{Part: &apiv1.QueryResponse_Host{Host: &apiv1.QueryHost{Name: name, Error: fault.From(err).Proto(), CutOff: cutOff}}}
}

func document(t *testing.T, broken error, parts ...*apiv1.QueryResponse) string {
	t.Helper()
	var out strings.Builder
	j := NewJSON(&out)
	for _, part := range parts {
		if err := j.Add(part); err != nil {
			t.Fatal(err)
		}
	}
	if err := j.Close(broken); err != nil || !json.Valid([]byte(out.String())) {
		t.Fatalf("wrote %s: %v", &out, err)
	}
	return out.String()
}

func TestJSONHasPlainNamesAndValues(t *testing.T) {
	rows := &apiv1.QueryResponse{Part: &apiv1.QueryResponse_Rows{Rows: &apiv1.QueryRows{Rows: []*apiv1.QueryRow{
		{Values: []*apiv1.QueryValue{{Value: &apiv1.QueryValue_Text{Text: "<\"\n"}}, {Value: &apiv1.QueryValue_Integer{Integer: math.MaxInt64}}}},
		{Values: []*apiv1.QueryValue{{Value: &apiv1.QueryValue_Real{Real: 2}}, {Value: &apiv1.QueryValue_Real{Real: math.Inf(-1)}}}},
		{Values: []*apiv1.QueryValue{{Value: &apiv1.QueryValue_Blob{Blob: []byte{1, 2}}}, {Value: new(apiv1.QueryValue_Blob)}}},
		{Values: []*apiv1.QueryValue{{}, {Value: &apiv1.QueryValue_Boolean{Boolean: true}}}},
	}}}}
	columns := &apiv1.QueryResponse{Part: &apiv1.QueryResponse_Columns{Columns: &apiv1.QueryColumns{Columns: []*apiv1.QueryColumn{{Name: "a"}, {Name: "b"}}}}}
	want := `{"columns":["a","b"],"rows":[
["<\"\n",9223372036854775807],
[2.0,"-Infinity"],
["AQI=",""],
[null,true]
],"targets":1,"failed":[],"cut_off":[],"error":null}
`
	if got := document(t, nil, targets(1), columns, rows, ended("a", nil, "")); got != want {
		t.Errorf("got %s", got)
	}
}

func TestAPartOfAResultNeverPassesForTheWhole(t *testing.T) {
	offline, refused := fault.Retry(fault.Unavailable, "offline"), fault.New(fault.Forbidden, "refused")
	for want, got := range map[string]string{
		`"error":{"code":"ERR_UNAVAILABLE","message":"offline","retryable":true,"details":{}}}`:         document(t, offline, targets(2), ended("a", nil, "")),
		`"error":{"code":"ERR_FORBIDDEN","message":"refused","retryable":false,"details":{}}}`:          document(t, nil, targets(1), ended("a", refused, "")),
		`"reason":"why"}],"error":{"code":"ERR_LIMIT_EXCEEDED","message":"the result is cut off`:        document(t, nil, targets(1), ended("a", nil, "why")),
		`"code":"ERR_LIMIT_EXCEEDED","message":"the answers of 1 of 2 servers are cut off"`:             document(t, nil, targets(2), ended("a", nil, "why"), ended("b", nil, "")),
		`"code":"ERR_UNAVAILABLE","message":"1 of 2 servers did not answer","retryable":false`:          document(t, nil, targets(2), ended("a", offline, ""), ended("b", nil, "")),
		`"code":"ERR_EXECUTION_FAILED","message":"2 of 2 servers did not answer","retryable":false`:     document(t, nil, targets(2), ended("a", offline, ""), ended("b", refused, "")),
		`{"columns":[],"rows":[],"targets":2,"failed":[{"name":"a","server_id":"","rows":0,"error":{"c`: document(t, nil, targets(2), ended("b", offline, ""), ended("a", offline, "")),
	} {
		if !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
