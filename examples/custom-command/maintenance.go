package main

import (
	"context"
	"os"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
)

// maintenance creates or removes the file by which an app knows that it is closed.
func maintenance(file string) command.Command {
	spec := commandspec.Spec{
		Type: "MAINTENANCE", Description: "Close or open the app.", Convergent: true,
		Schema: `{"required": ["on"], "properties": {"on": {"type": "boolean"}}, "additionalProperties": false}`,
	}
	return command.New(spec, func(_ context.Context, job command.Job, args struct{ On bool }) (command.Result, error) {
		if _, err := os.Stat(file); args.On && err == nil || !args.On && os.IsNotExist(err) {
			return command.Result{Summary: "nothing to do"}, nil
		}
		job.Step("switch", "switching "+file)
		if args.On {
			err := os.WriteFile(file, nil, 0o600)
			return command.Result{Summary: "maintenance is on", Changed: err == nil}, err
		}
		err := os.Remove(file)
		return command.Result{Summary: "maintenance is off", Changed: err == nil}, err
	})
}
