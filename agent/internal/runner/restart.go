package runner

import (
	"context"
	"io"

	"github.com/yakgate/yakgate/agent/command"
	processes "github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

var _ command.Agent = (*execution)(nil)

func (x *execution) Download(ctx context.Context, sha256 string, offset int64) (io.ReadCloser, error) {
	return x.r.Download(ctx, sha256, offset)
}

func (x *execution) Quiesce(ctx context.Context) error {
	r := x.r
	r.mu.Lock()
	taken := r.alone != nil
	if !taken {
		r.alone = x.job
	}
	r.mu.Unlock()
	if taken {
		return fault.New(fault.WrongState, "another job is about to restart the agent")
	}
	_, err := processes.Await(ctx, wirelimit.JobTimeout, func() (bool, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, j := range r.jobs {
			if j != x.job && (j.phase == asking || j.phase == running) {
				return false, nil
			}
		}
		return true, nil
	})
	return err
}

// suspend leaves a job as a crash would, started and not finished, if it has
// quiesced the agent.
func (x *execution) suspend() bool {
	r := x.r
	r.mu.Lock()
	alone := r.alone == x.job
	r.mu.Unlock()
	if !alone {
		return false
	}
	x.mu.Lock()
	x.over = true
	x.log.Close()
	x.mu.Unlock()

	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopping = true
	r.running--
	delete(r.jobs, x.job.id)
	r.progress.Notify()
	close(r.restart)
	return true
}

// Restart is closed when a command has asked for the agent to be started again.
func (r *Runner) Restart() <-chan struct{} { return r.restart }
