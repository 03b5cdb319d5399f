package command

import (
	"context"
	"errors"
	"io"
)

// Agent is what a running agent's Job offers besides, to a command that works on
// the agent itself.
type Agent interface {
	// Download reads a package from a gateway, from an offset on. The bytes are
	// the caller's to verify.
	Download(ctx context.Context, sha256 string, offset int64) (io.ReadCloser, error)
	// Quiesce has new jobs wait at the gateway until this one ends, and returns
	// once no other is running.
	Quiesce(ctx context.Context) error
}

// ErrRestart from a convergent command that has quiesced the agent leaves its job
// unfinished and stops the agent, whose Run returns it. The next run resumes the job.
var ErrRestart = errors.New("a command has asked for the agent to be started again")
