package query

import (
	"context"
	"crypto/rand"
	"encoding/json"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/feature"
	"github.com/yakgate/yakgate/internal/base/sqltext"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// QueryAsBee is Query with shell() as Bee has it. A statement that calls shell waits for no other job, its scripts get
// env, and their blank lines are left out. An agent that is too old for the last two runs shell as it does for Query,
// but only if env is empty.
func (s *Service) QueryAsBee(
	ctx context.Context, p access.Principal, req *apiv1.QueryRequest, env map[string]string,
	send func(*apiv1.QueryResponse) error,
) error {
	if !sqltext.Calls(req.GetSql(), "shell") {
		return s.Query(ctx, p, req, send)
	}
	args := commandspec.QueryArgs{SQL: req.GetSql(), SkipBlankLines: true}
	if len(env) > 0 {
		text, err := json.Marshal(env)
		if err != nil {
			return err
		}
		args.EnvJSON = string(text)
	}
	argsJSON, err := json.Marshal(args)
	if err != nil {
		return err
	}
	forBee := *s // The copy shares the limits of s.
	forBee.Jobs = beeShellJobs{Jobs: s.Jobs, fleet: s.Fleet, argsJSON: string(argsJSON), hasEnv: len(env) > 0}
	return forBee.Query(ctx, p, req, send)
}

// beeShellJobs runs each job in a lane of its own, and with argsJSON if its agent takes them.
type beeShellJobs struct {
	Jobs
	fleet    Fleet
	argsJSON string
	// hasEnv says that argsJSON has variables. A script must not run without them.
	hasEnv bool
}

func (b beeShellJobs) RunAndWait(
	ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, output func(*apiv1.OutputChunk) error,
) (*apiv1.Job, error) {
	agent, err := b.fleet.Resolve(ctx, engine.Caller(p), req.GetServerId())
	if err != nil {
		return nil, err
	}
	req = proto.CloneOf(req)
	req.Lane = "bee-" + rand.Text()[:beeLaneLetters]
	if feature.QueryShellOptions.In(agent.GetAgent().GetFacts()) {
		req.ArgsJson = b.argsJSON
	} else if b.hasEnv {
		return nil, fault.New(fault.CapabilityMissing,
			"the agent %q is too old to give shell() the URL's environments, so the statement was not run; "+
				"update the agent", agent.GetAgent().GetName())
	}
	return b.Jobs.RunAndWait(ctx, p, req, output)
}

// beeLaneLetters is enough random letters that two open statements never share a lane.
const beeLaneLetters = 10
