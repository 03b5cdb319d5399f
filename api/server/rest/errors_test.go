package rest

import (
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
)

func TestEveryRemedyNamesARoute(t *testing.T) {
	for reason, action := range remedy.Actions {
		route, exists := methodRoutes()[action.Method]
		if !exists || !strings.Contains(route, " /v1/") {
			t.Errorf("%s: the API has no method %s with a route", reason, action.Method)
			continue
		}
		fromGRPC := fault.Status(remedy.ForGRPC(reason.Of(fault.New(fault.NotFound, "it failed")))).Err()
		if got, want := forREST(fromGRPC).Message, "it failed; "+strings.Replace(action.Sentence, "%s", route, 1); got != want {
			t.Errorf("%s: got %q, want %q", reason, got, want)
		}
	}
}
