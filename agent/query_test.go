package agent_test

import (
	"context"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	plainQuery   = `{"sql":"SELECT 1 AS shell"}`
	readingQuery = `{"sql":"SELECT * FROM read_file('/a')"}`
	shellQuery   = `{"sql":"SELECT * FROM shell('true')"}`
)

type hostWithShell struct{ *host }

func (hostWithShell) Describe(context.Context) *agentv1.Host {
	return &agentv1.Host{Fingerprint: "f", Capabilities: []string{"shell"}}
}

func queryRig(t *testing.T) *rig {
	r := newRig(t, script{})
	r.config.Host = hostWithShell{&r.host}
	r.config.Commands = append(r.config.Commands, command.Command{
		Spec: commandspec.MustBuiltin(commandspec.Query),
		Run:  func(ctx context.Context, job command.Job) (command.Result, error) { return r.speak(ctx, job, args{}) },
	})
	return r
}

func TestAQueryReadsFilesOrRunsAShellOnlyWhereShellIsAllowed(t *testing.T) {
	t.Parallel()
	r := queryRig(t)
	_, c := r.connect()
	for _, query := range []string{readingQuery, shellQuery} {
		ack := c.ask(r.request(order(query, commandspec.Query, query)))
		if wantRefusal(t, ack, fault.Unauthorized, false); !strings.Contains(ack.String(), "--allow SHELL") {
			t.Errorf("got %v", ack)
		}
	}
	r.wantStarts(0)
	if ack := c.ask(r.request(order("plain", commandspec.Query, plainQuery))); !ack.GetStarted() || c.finish().err != nil {
		t.Errorf("got %v", ack)
	}
}

func TestAQueryThatRunsAShellWaitsForAGrant(t *testing.T) {
	t.Parallel()
	r := queryRig(t)
	r.config.Allow = []string{commandspec.Shell}
	_, c := r.connect()
	req := r.request(order("shell", commandspec.Query, shellQuery))
	ack := c.ask(req)
	if ack.GetStarted() || ack.GetStart() == nil {
		t.Fatalf("got %v", ack)
	}
	r.wantStarts(0)
	c.grant(req.GetJobId(), ack.GetStart())
	if e := c.finish(); e.err != nil {
		t.Fatal(e.err)
	}
	if ack := c.ask(r.request(order("read", commandspec.Query, readingQuery))); !ack.GetStarted() {
		t.Errorf("reading a file waited for a grant: %v", ack)
	}
}
