package jobcmd

import (
	"context"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// fanOut holds the flags of `run` and `exec` that apply only to a batch.
type fanOut struct {
	request *apiv1.CreateBatchRequest
	soak    time.Duration
	options *pflag.FlagSet
}

func declareFanOut(cmd *cobra.Command) *fanOut {
	req := new(apiv1.CreateBatchRequest)
	f := &fanOut{request: req, options: pflag.NewFlagSet("", pflag.ContinueOnError)}
	f.options.Var(config.NotEmpty(&req.Canary), "canary", "in a batch, `N` or N% of the servers go first, and must all succeed")
	f.options.Var(config.NotEmpty(&req.MaxParallel), "max-parallel",
		"in a batch, a wave is `N` or N% of the servers (default 1000)")
	f.options.Var(config.NotEmpty(&req.MaxFailures), "max-failures", "in a batch, start no wave once more than `N` or N% have failed (default no limit)")
	f.options.BoolVar(&req.IgnoreUnreachable, "ignore-unreachable", false, "in a batch, offline, silent and unknown servers do not count as failures")
	f.options.Var(config.Duration(&f.soak), "soak", "in a batch, how long after its job a server must still be connected")
	cmd.Flags().AddFlagSet(f.options)
	return f
}

// checkFlags refuses the flags that are only for one job in a batch, and the other way round.
func (f *fanOut) checkFlags(cmd *cobra.Command, isBatch bool) (err error) {
	if !isBatch {
		f.options.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed {
				err = cli.Usage("--%s is for a batch; use -l or --all, or give --to several names or a pattern", flag.Name)
			}
		})
		return err
	}
	for _, name := range []string{"after", "stream"} {
		if cmd.Flags().Changed(name) {
			return cli.Usage("--%s is for one job; use --to with one name", name)
		}
	}
	return nil
}

func (r *run) runBatch(ctx context.Context, s *operator.Session) error {
	batch, err := r.startBatch(ctx, s)
	if err != nil {
		return err
	}
	if r.detach {
		return s.Say(batch, "%s", batch.GetId())
	}
	return followBatch(ctx, s, batch, r.wait, r.wholeOutput)
}

func (r *run) startBatch(ctx context.Context, s *operator.Session) (*apiv1.Batch, error) {
	req, err := r.batchRequest()
	if err == nil && r.orderKey != nil {
		req, err = s.SignBatch(ctx, r.orderKey, req)
	}
	if err != nil {
		return nil, err
	}
	batch, err := s.StartBatch(ctx, req)
	return batch, withKeyHint(err)
}

func (r *run) batchRequest() (req *apiv1.CreateBatchRequest, err error) {
	req = r.fanOut.request
	req.Servers = r.targets.Names
	req.Selector = r.targets.Selector
	req.All = r.targets.All
	req.Type = r.request.GetType()
	req.ArgsJson = r.request.GetArgsJson()
	req.IdempotencyKey = r.request.GetIdempotencyKey()
	req.Metadata = r.request.GetMetadata()
	req.TimeoutSec = r.request.GetTimeoutSec()
	req.ExpiresSec = r.request.GetExpiresSec()
	req.RequiredCapabilities = r.request.GetRequiredCapabilities()
	req.Lane = r.request.GetLane()
	req.SoakSec = operator.Seconds(r.fanOut.soak)
	if !r.dryRun {
		return req, nil
	}
	spec, ok := commandspec.Builtin(req.GetType())
	if !ok {
		return nil, cli.Usage("--dry-run: in a batch it is for built-in commands only, since each agent defines its own; " +
			"use --to with one name")
	}
	req.ArgsJson, err = withDryRun(spec, req.GetArgsJson())
	return req, err
}
