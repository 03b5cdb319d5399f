package commands

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"runtime"
	"time"

	gohost "github.com/shirou/gopsutil/v4/host"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Ping returns PING. It has no steps and no output, so its job is as small as a job can be.
func Ping() command.Command {
	return command.Command{Spec: commandspec.MustBuiltin(commandspec.Ping), Run: ping}
}

func ping(ctx context.Context, _ command.Job) (command.Result, error) {
	name, err := os.Hostname()
	if err != nil {
		return command.Result{}, fault.New(fault.ExecutionFailed, "read the host's name: %w", err)
	}
	seconds, err := gohost.UptimeWithContext(ctx)
	if err != nil {
		return command.Result{}, fault.New(fault.ExecutionFailed, "read the host's uptime: %w", err)
	}
	data, err := json.Marshal(struct {
		Hostname  string `json:"hostname"`
		OS        string `json:"os"`
		Arch      string `json:"arch"`
		UptimeSec uint64 `json:"uptime_sec"`
	}{name, runtime.GOOS, runtime.GOARCH, seconds})
	summary := fmt.Sprintf("%s (%s/%s), up %s", name, runtime.GOOS, runtime.GOARCH, time.Duration(seconds)*time.Second)
	return command.Result{Summary: summary, Data: data}, err
}
