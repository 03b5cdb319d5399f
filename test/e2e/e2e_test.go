// Package e2e drives the built programs as their users do.
package e2e

import (
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/metadata"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

const (
	queued    = apiv1.JobState_JOB_STATE_QUEUED
	running   = apiv1.JobState_JOB_STATE_RUNNING
	succeeded = apiv1.JobState_JOB_STATE_SUCCEEDED
	failed    = apiv1.JobState_JOB_STATE_FAILED
	rejected  = apiv1.JobState_JOB_STATE_REJECTED
	cancelled = apiv1.JobState_JOB_STATE_CANCELLED
	expired   = apiv1.JobState_JOB_STATE_EXPIRED
)

// must is for a call that has to work: must(call())(t).
func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func collect[T any](t *testing.T, items iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for item, err := range items {
		all = append(all, must(item, err)(t))
	}
	return all
}

func wantFault(t *testing.T, err error, code fault.Code, words string) {
	t.Helper()
	if !fault.Is(err, code) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %s with %q", fault.From(err).Proto(), code, words)
	}
}

func wantExplanation(t *testing.T, g *harness.Gateway, id, words string) {
	t.Helper()
	why := must(g.Client.Jobs.ExplainJob(g.Context(), &apiv1.ExplainJobRequest{Id: id}))(t)
	if !strings.Contains(why.GetExplanation(), words) || len(why.GetTimeline()) == 0 {
		t.Errorf("the explanation is %q, above %d entries; want %q", why.GetExplanation(), len(why.GetTimeline()), words)
	}
}

// succeed runs a job that must succeed.
func succeed(g *harness.Gateway, req *apiv1.EnqueueJobRequest) *apiv1.Job {
	return g.Await(g.Enqueue(req).GetId(), succeeded)
}

func ping(server string) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{ServerId: server, Type: "PING"}
}

func keyed(req *apiv1.EnqueueJobRequest, key string) *apiv1.EnqueueJobRequest {
	req.IdempotencyKey = key
	return req
}

func disconnected(a *apiv1.Agent) bool { return !a.GetConnected() }

func eventsOf(g *harness.Gateway, server string, types ...string) []*apiv1.Event {
	return g.Events(&apiv1.EventFilter{ServerId: server, Types: types})
}

// newGate returns a shell command that waits until open is called.
func newGate(t *testing.T) (wait string, open func()) {
	path := filepath.Join(t.TempDir(), "open")
	open = func() {
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Error(err)
		}
	}
	// It also ends when the test's folder goes, so that no failure leaves it behind.
	return fmt.Sprintf("until [ -e '%s' ] || [ ! -d '%s' ]; do sleep 0.05; done", path, filepath.Dir(path)), open
}

// newTenant returns the gateway as the admin of a new tenant sees it.
func newTenant(t *testing.T, g *harness.Gateway, req *apiv1.CreateTenantRequest) *harness.Gateway {
	t.Helper()
	g = g.For(t)
	tenant := must(g.Client.Access.CreateTenant(g.Context(), req))(t)
	ctx := metadata.AppendToOutgoingContext(g.Context(), "yakgate-tenant", tenant.GetId())
	return g.As(must(g.Client.Access.CreateKey(ctx, &apiv1.CreateKeyRequest{Name: "admin", Role: apiv1.Role_ROLE_ADMIN}))(t).GetSecret())
}

// scenes are subtests that share a gateway, each in a tenant of its own.
type scenes map[string]func(*testing.T, *harness.Gateway)

func (s scenes) run(t *testing.T, options ...harness.Option) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, append(options[:len(options):len(options)], store)...)
		for name, scene := range s {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				scene(t, newTenant(t, g, &apiv1.CreateTenantRequest{Name: name}))
			})
		}
	})
}
