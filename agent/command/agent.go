package command

import (
	"context"
	"errors"
	"io"
)

// Agent is an extra interface of the Job that a running agent passes to a command. It is for commands that work on
// the agent itself.
type Agent interface {
	// Download reads a package from a gateway, starting at an offset. The caller must verify the bytes.
	Download(ctx context.Context, sha256 string, offset int64) (io.ReadCloser, error)
	// Quiesce makes new jobs wait at the gateway until this job ends. It returns once no other job is running.
	Quiesce(ctx context.Context) error
}

// ErrRestart asks for the agent to be started again. A convergent command may return it after Quiesce. The job then
// stays unfinished, the agent's Run returns ErrRestart, and the next run resumes the job.
var ErrRestart = errors.New("a command has asked for the agent to be started again")
