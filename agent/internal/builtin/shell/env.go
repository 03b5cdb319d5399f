package shell

import (
	"context"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
)

// RunWithEnv runs a script as SHELL does with these environment variables, and no other option.
func RunWithEnv(ctx context.Context, job command.Job, text string, env map[string]string) (command.Result, error) {
	return runText(ctx, job, commandspec.ShellArgs{Command: text, ProcessArgs: commandspec.ProcessArgs{SecretEnv: env}})
}
