package jobcmd

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// fanOut holds the flags of `yakgate run` that apply only to a batch.
type fanOut struct {
	request *apiv1.CreateBatchRequest
	soak    time.Duration
	preview bool
	options *pflag.FlagSet
}

func declareFanOut(cmd *cobra.Command) *fanOut {
	req := new(apiv1.CreateBatchRequest)
	f := &fanOut{request: req, options: pflag.NewFlagSet("", pflag.ContinueOnError)}
	cmd.Flags().VarP(config.Selector(&req.Selector), "selector", "l", "run it as a batch, on the agents that match this `SELECTOR`")
	cmd.Flags().BoolVar(&req.All, "all", false, "run it as a batch, on every agent")
	f.options.Var(config.NotEmpty(&req.Canary), "canary", "in a batch, `N` or N% of the servers go first, and must all succeed")
	f.options.Var(config.NotEmpty(&req.MaxParallel), "max-parallel",
		"in a batch, a wave is `N` or N% of the servers (default 1000)")
	f.options.Var(config.NotEmpty(&req.MaxFailures), "max-failures", "in a batch, start no wave once more than `N` or N% have failed (default no limit)")
	f.options.BoolVar(&req.IgnoreUnreachable, "ignore-unreachable", false, "in a batch, offline, silent and unknown servers do not count as failures")
	f.options.Var(config.Duration(&f.soak), "soak", "in a batch, how long after its job a server must still be connected")
	f.options.BoolVar(&f.preview, "preview", false, "list a batch's servers and waves, and run nothing")
	cmd.Flags().AddFlagSet(f.options)
	return f
}

// checkTarget requires exactly one of --to, -l and --all. It also refuses flags that do not apply to that choice.
func (f *fanOut) checkTarget(cmd *cobra.Command, to string) (err error) {
	if !cli.ExactlyOne(to != "", f.request.GetSelector() != "", f.request.GetAll()) {
		return cli.Usage("say where to run it, with one of --to NAME, -l SELECTOR and --all")
	}
	if to != "" {
		f.options.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed {
				err = cli.Usage("--%s is for a batch; use -l or --all in place of --to", flag.Name)
			}
		})
		return err
	}
	for _, name := range []string{"after", "stream"} {
		if cmd.Flag(name).Changed {
			return cli.Usage("--%s is for one job; use --to", name)
		}
	}
	return nil
}

func (r *run) runBatch(ctx context.Context, s *operator.Session) (err error) {
	req := r.fanOut.request
	req.Type = r.request.GetType()
	req.ArgsJson = r.request.GetArgsJson()
	req.IdempotencyKey = r.request.GetIdempotencyKey()
	req.Metadata = r.request.GetMetadata()
	req.TimeoutSec = r.request.GetTimeoutSec()
	req.ExpiresSec = r.request.GetExpiresSec()
	req.RequiredCapabilities = r.request.GetRequiredCapabilities()
	req.Lane = r.request.GetLane()
	req.SoakSec = operator.Seconds(r.fanOut.soak)
	if r.dryRun {
		spec, ok := commandspec.Builtin(req.GetType())
		if !ok {
			return cli.Usage("--dry-run: in a batch it is for built-in commands only, since each agent defines its own; use --to")
		}
		req.ArgsJson, err = withDryRun(spec, req.GetArgsJson())
		if err != nil {
			return err
		}
	}
	if r.fanOut.preview {
		return preview(ctx, s, req)
	}
	if r.orderKey != nil {
		req, err = s.SignBatch(ctx, r.orderKey, req)
		if err != nil {
			return err
		}
	}
	batch, err := s.StartBatch(ctx, req)
	if err != nil {
		return withKeyHint(err)
	}
	if r.detach {
		return s.Say(batch, "%s", batch.GetId())
	}
	return followBatch(ctx, s, batch, r.wait)
}

func preview(ctx context.Context, s *operator.Session, req *apiv1.CreateBatchRequest) error {
	plan, err := s.Batches.PreviewBatch(ctx, &apiv1.PreviewBatchRequest{Batch: req})
	if err != nil {
		return err
	}
	return s.Show(plan, func(t term.Table) {
		t.Row("WAVE", "NAME", "STATE", "SERVER ID")
		for _, target := range plan.GetTargets() {
			state := operator.Word(target.GetState())
			if target.GetState() == apiv1.AgentState_AGENT_STATE_ONLINE && !target.GetConnected() {
				state += ",disconnected"
			}
			t.Row(fmt.Sprint(target.GetWave()), target.GetName(), state, target.GetServerId())
		}
	})
}
