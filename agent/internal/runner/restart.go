package runner

import (
	"context"
	"io"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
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
	taken := r.exclusive != nil
	if !taken {
		r.exclusive = x.job
	}
	r.mu.Unlock()
	if taken {
		return fault.New(fault.WrongState, "another job is about to restart the agent")
	}
	_, err := process.Await(ctx, wirelimit.JobTimeout, func() (bool, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, j := range r.jobs {
			if j != x.job && (j.phase == awaitingGrant || j.phase == running) {
				return false, nil
			}
		}
		return true, nil
	})
	return err
}

// suspend leaves the job started and unfinished, as a crash would, and asks for a restart. It does nothing and
// reports false unless the job has quiesced the agent.
func (x *execution) suspend() bool {
	r := x.r
	r.mu.Lock()
	quiesced := r.exclusive == x.job
	r.mu.Unlock()
	if !quiesced {
		return false
	}
	x.mu.Lock()
	x.closed = true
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
