package query

import (
	"cmp"
	"context"
	"testing"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/feature"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// echoingAgent is a fleet of one agent, whose jobs end at once and print their args.
type echoingAgent struct {
	Fleet
	Jobs
	facts map[string]string
}

func (a echoingAgent) Resolve(context.Context, fleet.Caller, string) (*recordv1.Agent, error) {
	return &recordv1.Agent{Agent: &apiv1.Agent{Facts: a.facts}}, nil
}

func (echoingAgent) RunAndWait(
	_ context.Context, _ access.Principal, req *apiv1.EnqueueJobRequest, _ func(*apiv1.OutputChunk) error,
) (*apiv1.Job, error) {
	return &apiv1.Job{Result: &apiv1.JobResult{Output: req.GetArgsJson()}, Lane: req.GetLane()}, nil
}

func TestOnlyAnAgentThatKnowsBeesShellArgsGetsThem(t *testing.T) {
	current := new(agentv1.Host)
	feature.Describe(current)
	for want, agent := range map[string]echoingAgent{"plain": {}, "with options": {facts: current.GetFacts()}} {
		jobs := beeShellJobs{Jobs: agent, fleet: agent, argsJSON: "with options"}
		job := expect.Must(jobs.RunAndWait(t.Context(), access.Principal{}, &apiv1.EnqueueJobRequest{ArgsJson: "plain"}, nil))
		if job.GetResult().GetOutput() != want || job.GetLane() == "" {
			t.Errorf("got %v, want the args %q", job, want)
		}
	}
}

func TestShellIsRefusedOnAnAgentThatWouldRunItWithoutItsEnvironment(t *testing.T) {
	const shell = `SELECT * FROM shell('echo "$WORKDIR"')`
	current, env := new(agentv1.Host), map[string]string{"WORKDIR": "/srv/app"}
	feature.Describe(current)
	for name, c := range map[string]struct {
		sql        string
		env, facts map[string]string
		refused    bool
	}{
		"an old agent":    {sql: shell, env: env, refused: true},
		"a current agent": {sql: shell, env: env, facts: current.GetFacts()},
		"no shell":        {sql: "SELECT 'shell()'", env: env},
		"an empty list":   {sql: shell, env: map[string]string{}},
	} {
		s := newSite(counts(1))
		s.agents[0].Facts = c.facts
		var host *apiv1.QueryHost
		req := &apiv1.QueryRequest{ServerId: "h00000", Sql: c.sql}
		expect.OK(s.QueryAsBee(t.Context(), access.Principal{}, req, c.env, func(part *apiv1.QueryResponse) error {
			host = cmp.Or(part.GetHost(), host)
			return nil
		}))
		if ran := s.asked.Load() > 0; ran == c.refused || (host.GetError() != nil) != c.refused {
			t.Errorf("%s: ran is %t, and the outcome is %v", name, ran, host)
		} else if c.refused {
			expect.Fault(t, fault.FromProto(host.GetError()), fault.CapabilityMissing, "update the agent")
		}
	}
}
