package remedy

import (
	"errors"
	"fmt"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestEachEdgeReplacesTheRemedyOfTheOneBefore(t *testing.T) {
	domain := NoSuchJob.Of(fault.New(fault.NotFound, "there is no job 7"))
	sent := fault.FromStatus(fault.Status(ForGRPC(domain)).Err())
	if want := "there is no job 7; ListJobs shows them"; sent.Message != want {
		t.Errorf("gRPC got %q, want %q", sent.Message, want)
	}
	shown := fault.From(ForCLI(fmt.Errorf("after: %w (twice)", sent)))
	if want := "after: there is no job 7; `yakgate job list` shows them (twice)"; shown.Message != want {
		t.Errorf("the command line got %q, want %q", shown.Message, want)
	}
	if shown.Code != fault.NotFound || shown.Details["reason"] != "no_such_job" || domain.Message != "there is no job 7" {
		t.Errorf("got %+v from %+v", shown, domain)
	}
}

func TestAnErrorWithNoRemedyIsUnchanged(t *testing.T) {
	for _, err := range []error{nil, errors.New("plain"), fault.New(fault.Cancelled, "stopped").With("reason", "shutdown")} {
		if got := ForCLI(err); got != err { //nolint:errorlint // It must be the very same value.
			t.Errorf("%v became %v", err, got)
		}
	}
}
