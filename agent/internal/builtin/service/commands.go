package service

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Commands returns SERVICE_RELOAD, SERVICE_START, SERVICE_STOP and SERVICE_RESTART.
func (set *Set) Commands() []command.Command {
	var commands []command.Command
	for _, t := range []string{commandspec.ServiceReload, commandspec.ServiceStart, commandspec.ServiceStop, commandspec.ServiceRestart} {
		commands = append(commands, command.New(commandspec.MustBuiltin(t),
			func(ctx context.Context, job command.Job, args commandspec.ServiceArgs) (command.Result, error) {
				s, err := set.Resolve(ctx, args.Service)
				if err != nil {
					return command.Result{UnchangedIfStopped: true}, err
				}
				return s.run(ctx, job, t, args.DryRun)
			}))
	}
	return commands
}

func (s *Service) run(ctx context.Context, job command.Job, commandType string, dryRun bool) (command.Result, error) {
	p, err := s.plan(ctx, job, commandType)
	if err != nil {
		return command.Result{UnchangedIfStopped: true}, err
	}
	if p.needsTest && s.hasTest() {
		job.Step("test", "testing the configuration of "+s.name)
		warnings, err := s.test(ctx)
		if err != nil {
			return command.Result{UnchangedIfStopped: true}, err
		}
		if warnings != "" {
			fmt.Fprintln(job.Stderr(), warnings)
		}
	}
	for _, note := range p.notes {
		fmt.Fprintln(job.Stdout(), note)
	}
	before := stateName(p.from)
	if p.starting {
		before = "starting"
	}
	names := []string{}
	for _, a := range p.actions {
		names = append(names, a.name)
	}
	data, err := json.Marshal(struct {
		Service string   `json:"service"`
		Before  string   `json:"before"`
		After   string   `json:"after"`
		Actions []string `json:"actions"`
		DryRun  bool     `json:"dry_run"`
	}{s.name, before, stateName(p.to), names, dryRun})
	if err != nil {
		return command.Result{}, err
	}
	result := command.Result{Data: data}
	if s.configFile != "" {
		result.Artifacts = []*agentv1.Artifact{{Name: "configuration", Kind: "file", Ref: s.configFile}}
	}
	switch {
	case len(p.actions) == 0:
		result.Summary = fmt.Sprintf("%s is %s already", s.name, before)
		return result, nil
	case dryRun:
		result.Summary = fmt.Sprintf("would %s %s, which is %s", strings.Join(names, " and "), s.name, before)
		fmt.Fprintln(job.Stdout(), result.Summary)
		return result, nil
	}
	for i, a := range p.actions {
		job.Step(a.name, a.name+" "+s.name)
		if err := a.do(ctx); err != nil {
			// The host has changed if an earlier action succeeded, or if this one changed the state. A unit that
			// the agent knows nothing about may have done anything before it failed.
			cannotTell := s.isOtherUnit || fault.Is(err, fault.OutcomeUnknown)
			return command.Result{Changed: i > 0 || cannotTell || s.State(ctx) != p.from}, err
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
