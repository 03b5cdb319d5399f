package service

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// action is a step that changes a service.
type action struct {
	name string
	do   func(*Service, context.Context) error
}

// Commands returns SERVICE_RELOAD, SERVICE_START, SERVICE_STOP and SERVICE_RESTART.
func (set *Set) Commands() []command.Command {
	var commands []command.Command
	for _, t := range []string{commandspec.ServiceReload, commandspec.ServiceStart, commandspec.ServiceStop, commandspec.ServiceRestart} {
		commands = append(commands, command.New(commandspec.MustBuiltin(t),
			func(ctx context.Context, job command.Job, args commandspec.ServiceArgs) (command.Result, error) {
				s, err := set.Get(args.Service)
				if err != nil {
					return command.Result{}, err
				}
				return s.run(ctx, job, t, args.DryRun)
			}))
	}
	return commands
}

// plan returns the actions that a command must take from a state, and the resulting state.
func plan(commandType string, from agentv1.ServiceState) (actions []action, to agentv1.ServiceState) {
	start, stop := action{"start", (*Service).Start}, action{"stop", (*Service).Stop}
	switch {
	case commandType == commandspec.ServiceReload:
		return []action{{"reload", (*Service).Reload}}, Running
	case commandType == commandspec.ServiceStop && from == Stopped,
		commandType == commandspec.ServiceStart && from == Running:
		return nil, from
	case commandType == commandspec.ServiceStop:
		return []action{stop}, Stopped
	case commandType == commandspec.ServiceStart || from == Stopped: // A restart of a stopped service is a start.
		return []action{start}, Running
	}
	return []action{stop, start}, Running
}

func (s *Service) run(ctx context.Context, job command.Job, commandType string, dryRun bool) (command.Result, error) {
	if commandType == commandspec.ServiceReload {
		if err := s.checkReload(ctx); err != nil {
			return command.Result{UnchangedIfStopped: true}, err
		}
	}
	from := s.State(ctx)
	actions, to := plan(commandType, from)
	if len(actions) > 0 && to == Running && s.hasTest() {
		job.Step("test", "testing the configuration of "+s.name)
		if err := s.Test(ctx); err != nil {
			return command.Result{UnchangedIfStopped: true}, err
		}
	}
	names := []string{}
	for _, a := range actions {
		names = append(names, a.name)
	}
	data, err := json.Marshal(struct {
		Service string   `json:"service"`
		Before  string   `json:"before"`
		After   string   `json:"after"`
		Actions []string `json:"actions"`
		DryRun  bool     `json:"dry_run"`
	}{s.name, stateName(from), stateName(to), names, dryRun})
	if err != nil {
		return command.Result{}, err
	}
	result := command.Result{Data: data}
	if s.configFile != "" {
		result.Artifacts = []*agentv1.Artifact{{Name: "configuration", Kind: "file", Ref: s.configFile}}
	}
	switch {
	case len(actions) == 0:
		result.Summary = fmt.Sprintf("%s is %s already", s.name, stateName(from))
		return result, nil
	case dryRun:
		result.Summary = fmt.Sprintf("would %s %s, which is %s", strings.Join(names, " and "), s.name, stateName(from))
		fmt.Fprintln(job.Stdout(), result.Summary)
		return result, nil
	}
	for i, a := range actions {
		job.Step(a.name, a.name+" "+s.name)
		if err := a.do(s, ctx); err != nil {
			// The host has changed if an earlier action succeeded, or if this one changed the state.
			return command.Result{Changed: i > 0 || s.State(ctx) != from}, err
		}
	}
	done := map[string]string{"reload": "reloaded", "start": "started", "stop": "stopped", "stop start": "restarted"}
	result.Changed = true
	result.Summary = done[strings.Join(names, " ")] + " " + s.name
	return result, nil
}

func stateName(state agentv1.ServiceState) string {
	if state == Unknown {
		return "unknown"
	}
	return strings.ToLower(strings.TrimPrefix(state.String(), "SERVICE_STATE_"))
}
