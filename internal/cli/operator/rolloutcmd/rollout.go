// Package rolloutcmd has the commands for configurations, packages and their roll-outs.
package rolloutcmd

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// pollInterval is how often a command with --wait reads the roll-out.
	pollInterval = 250 * time.Millisecond
	// restoreWait is how long a command with --wait waits after a rollback for the servers to be restored.
	// It ends, because a server that is offline may never return.
	restoreWait = 15 * time.Second
	// namesShown is how many servers that are not restored are named in one line.
	namesShown = 3
)

// Rollout returns `yakgate rollout`.
func Rollout() *cobra.Command {
	return cli.Group("rollout", "Watch and control changes to configurations and packages", listRollouts(), status(), targets(),
		controlCommand("pause NAME", "Let the current wave finish, and start no other", func(ctx context.Context, s *operator.Session, id string) (*apiv1.Rollout, error) {
			return s.Rollouts.PauseRollout(ctx, &apiv1.PauseRolloutRequest{Id: id})
		}),
		controlCommand("resume NAME", "Resume a paused roll-out", func(ctx context.Context, s *operator.Session, id string) (*apiv1.Rollout, error) {
			return s.Rollouts.ResumeRollout(ctx, &apiv1.ResumeRolloutRequest{Id: id})
		}),
		controlCommand("abort NAME", "Roll an open roll-out back", func(ctx context.Context, s *operator.Session, id string) (*apiv1.Rollout, error) {
			return s.Rollouts.AbortRollout(ctx, &apiv1.AbortRolloutRequest{Id: id})
		}))
}

func controlCommand(use, short string, call func(context.Context, *operator.Session, string) (*apiv1.Rollout, error)) *cobra.Command {
	return operator.Command(use, short, func(ctx context.Context, s *operator.Session, args []string) error {
		r, err := call(ctx, s, args[0])
		if err != nil {
			return err
		}
		return s.Say(r, "%s", headline(r))
	})
}

func listRollouts() *cobra.Command {
	return operator.Command("list", "List roll-outs, newest first", func(ctx context.Context, s *operator.Session, _ []string) error {
		all := client.All(ctx, s.Rollouts.ListRollouts, &apiv1.ListRolloutsRequest{}, (*apiv1.ListRolloutsResponse).GetRollouts)
		return operator.List(s, "rollouts", all, []string{"ID", "NAME", "CHANGE", "CREATED", "STATE"}, func(r *apiv1.Rollout) []string {
			return []string{r.GetId(), r.GetName(), change(r), operator.Relative(r.GetCreatedAt()), progress(r)}
		})
	})
}

func targets() *cobra.Command {
	return operator.Command("targets NAME", "List a roll-out's agents, in the order in which they are changed", func(ctx context.Context, s *operator.Session, args []string) error {
		r, err := s.Rollouts.GetRollout(ctx, &apiv1.GetRolloutRequest{Id: args[0]})
		if err != nil {
			return err
		}
		all := client.All(ctx, s.Rollouts.ListRolloutTargets, &apiv1.ListRolloutTargetsRequest{Id: r.GetId()}, (*apiv1.ListRolloutTargetsResponse).GetTargets)
		headings := []string{"WAVE", "NAME", "STATE", "REASON"}
		if r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK {
			headings = append(headings, "RESTORE")
		}
		return operator.List(s, "targets", all, headings, func(t *apiv1.RolloutTarget) []string {
			return []string{fmt.Sprint(t.GetWave()), t.GetName(), operator.Word(t.GetState()), t.GetReason(), restore(t)}[:len(headings)]
		})
	})
}

// restore says how far a rollback has come on a target, and why.
func restore(t *apiv1.RolloutTarget) string {
	if t.GetRestore() == apiv1.RestoreState_RESTORE_STATE_UNSPECIFIED {
		return ""
	}
	return operator.Word(t.GetRestore()) + operator.If(t.GetRestoreReason() != "", ": "+t.GetRestoreReason())
}

func status() *cobra.Command {
	var wait bool
	cmd := operator.Command("status NAME", "Show the latest roll-out of a configuration or package, or one by its ID or a prefix of that", func(ctx context.Context, s *operator.Session, args []string) error {
		r, err := s.Rollouts.GetRollout(ctx, &apiv1.GetRolloutRequest{Id: args[0]})
		if err != nil {
			return err
		}
		if wait {
			return follow(ctx, s, r)
		}
		return show(s, r)
	})
	cmd.Flags().BoolVar(&wait, "wait", false, waitUsage)
	return cmd
}

const (
	waitUsage = "follow the roll-out to its end; the exit code is 1 if it is rolled back"
)

func show(s *operator.Session, r *apiv1.Rollout) error {
	return s.Show(r, func(t term.Table) {
		plan := r.GetPlan()
		t.Field("id", r.GetId())
		t.Field("name", r.GetName())
		t.Field("change", change(r))
		t.Field("agents", assignedAgents(r.GetTo()))
		t.Field("state", progress(r))
		t.Field("plan", fmt.Sprintf("canary %s, max-parallel %s, max-failures %s, soak %ds, timeout %ds",
			plan.GetCanary(), plan.GetMaxParallel(), plan.GetMaxFailures(), plan.GetSoakSec(), plan.GetTimeoutSec()))
		t.Field("ordered by", r.GetOrderedBy())
		t.Field("created", operator.Time(r.GetCreatedAt()))
		t.Field("finished", operator.Time(r.GetFinishedAt()))
		t.Field("restored", operator.Time(r.GetRestoredAt()))
		t.Field("revertible", operator.If(r.GetRevertible(), "yes, to version "+r.GetFrom().GetVersion()))
		for _, failure := range r.GetFailures() {
			t.Field(operator.Word(failure.GetState()), failure.GetName()+": "+failure.GetReason())
		}
		for _, target := range r.GetNotRestored() {
			t.Field("not restored", target.GetName()+" ("+restore(target)+")")
		}
		if more := int(r.GetCounts().GetNotRestored()) - len(r.GetNotRestored()); more > 0 {
			t.Field("not restored", fmt.Sprintf("%d more; list them with %s", more, s.Hint("rollout targets", r.GetId())))
		}
	})
}

func follow(ctx context.Context, s *operator.Session, r *apiv1.Rollout) error {
	var rolledBackAt time.Time
	for shown := ""; r.GetFinishedAt() == nil || isRestoring(r); {
		if r.GetFinishedAt() != nil {
			rolledBackAt = cmp.Or(rolledBackAt, time.Now())
			if time.Since(rolledBackAt) > restoreWait {
				break
			}
		}
		if line := headline(r); line != shown {
			shown = line
			s.Note("%s", line)
		}
		_ = backoff.Sleep(ctx, pollInterval) // if ctx has ended, GetRollout fails
		latest, err := s.Rollouts.GetRollout(ctx, &apiv1.GetRolloutRequest{Id: r.GetId()})
		if err != nil && r.GetFinishedAt() != nil { // The outcome is known, so it is reported as last seen.
			break
		}
		if err == nil {
			r = latest
		} else if ctx.Err() != nil || !fault.IsRetryable(err) {
			why := cmp.Or(operator.If(ctx.Err() == nil, remedy.ForCLI(err).Error()), "stopped waiting")
			hint := s.Hint("rollout status", r.GetId(), "--wait")
			err = fault.New(fault.OutcomeUnknown, "%s; the roll-out goes on\nfollow it with %s", why, hint)
			return cmp.Or(show(s, r), err)
		}
	}
	if err := show(s, r); err != nil || r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED {
		return err
	}
	message := "the roll-out of " + r.GetName() + " was rolled back: " + r.GetStateReason()
	if r.GetCounts().GetNotRestored() > 0 {
		message += "; " + notRestored(r) + "\nsee why with " + s.Hint("rollout targets", r.GetId())
	}
	return fault.New(fault.ExecutionFailed, "%s", message)
}

// isRestoring reports whether waiting may show more servers as restored.
func isRestoring(r *apiv1.Rollout) bool {
	return slices.ContainsFunc(r.GetNotRestored(), func(t *apiv1.RolloutTarget) bool {
		return t.GetRestore() == apiv1.RestoreState_RESTORE_STATE_PENDING
	})
}

// notRestored counts the servers that may still have a roll-out's change, and names the first few.
func notRestored(r *apiv1.Rollout) string {
	n := int(r.GetCounts().GetNotRestored())
	var names []string
	for _, t := range r.GetNotRestored()[:min(len(r.GetNotRestored()), namesShown)] {
		names = append(names, t.GetName())
	}
	if n > len(names) {
		names = append(names, "…")
	}
	return fmt.Sprintf("%d not restored (%s)", n, strings.Join(names, ", "))
}

func headline(r *apiv1.Rollout) string { return r.GetName() + " " + change(r) + ": " + progress(r) }

func change(r *apiv1.Rollout) string {
	return cmp.Or(r.GetFrom().GetVersion(), "none") + " -> " + cmp.Or(r.GetTo().GetVersion(), "deleted")
}

func progress(r *apiv1.Rollout) string {
	c := r.GetCounts()
	parts := []string{operator.Word(r.GetState())}
	if reason := r.GetStateReason(); reason != "" {
		parts[0] += " (" + reason + ")"
	}
	if c.GetNotRestored() > 0 {
		parts = append(parts, notRestored(r))
	}
	if r.GetWaves() > 0 {
		parts = append(parts, fmt.Sprintf("wave %d of %d, %d of %d succeeded", r.GetWave(), r.GetWaves(), c.GetSucceeded(), c.GetTotal()))
	} else if r.GetState() == apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED {
		parts = append(parts, "no agent had to change")
	}
	words := []string{" failed", " silent", " offline", " running", " pending", " cancelled", " skipped"}
	for i, n := range []uint32{
		c.GetFailed(), c.GetSilent(), c.GetOffline(), c.GetRunning(), c.GetPending(), c.GetCancelled(), c.GetSkipped(),
	} {
		if n > 0 {
			parts = append(parts, fmt.Sprint(n, words[i]))
		}
	}
	return strings.Join(parts, ", ")
}

// assignedAgents describes the agents that an assignment is for.
func assignedAgents(a *apiv1.Assignment) string {
	if a == nil {
		return ""
	}
	return cmp.Or(a.GetSelector(), "all") + operator.If(a.GetPriority() != 0, fmt.Sprintf(" (priority %d)", a.GetPriority()))
}

// startCommand is a command that starts a roll-out, with the values of its flags.
type startCommand struct {
	cmd           *cobra.Command
	options       apiv1.RolloutPlan
	soak, timeout time.Duration
	wait          bool
	key           string

	selector   string
	all, again bool
	priority   int32
}

// newStartCommand returns a command that calls start, and then reports or follows the roll-out.
func newStartCommand(use, short string, start func(context.Context, *operator.Session, *startCommand, []string) (*apiv1.Rollout, error)) *startCommand {
	f := new(startCommand)
	f.cmd = operator.Command(use, short, func(ctx context.Context, s *operator.Session, args []string) error {
		if f.all && f.selector != "" {
			return cli.Usage("give -l or --all, not both")
		}
		f.options.TimeoutSec = operator.Seconds(f.timeout)
		if f.cmd.Flag("soak").Changed {
			f.options.SoakSec = new(operator.Seconds(f.soak))
		}
		r, err := start(ctx, s, f, args)
		if err != nil {
			return err
		}
		if f.wait {
			return follow(ctx, s, r)
		}
		if r.GetFinishedAt() == nil {
			defer s.Note("follow it with %s", s.Hint("rollout status", r.GetName(), "--wait"))
		}
		return s.Say(r, "%s", headline(r))
	})
	flags := f.cmd.Flags()
	flags.Var(config.NotEmpty(&f.options.Canary), "canary", "`N` or N% of the agents go first, and must all succeed (default 1)")
	flags.Var(config.NotEmpty(&f.options.MaxParallel), "max-parallel", "a wave is `N` or N% of the agents (default 25%)")
	flags.Var(config.NotEmpty(&f.options.MaxFailures), "max-failures", "roll back once more than `N` or N% have failed (default 0)")
	flags.Var(config.Duration(&f.soak), "soak", "how long an agent must stay healthy and connected (default 1m)")
	flags.Var(config.Positive(&f.timeout), "timeout", "how long an agent has to apply the change and be healthy (default 5m)")
	flags.BoolVar(&f.wait, "wait", false, waitUsage)
	operator.DeclareKey(f.cmd, &f.key)
	return f
}

// withTargetFlags adds the flags that choose which agents get a version.
func (f *startCommand) withTargetFlags() *cobra.Command {
	flags := f.cmd.Flags()
	flags.VarP(config.Selector(&f.selector), "selector", "l", "for the agents that match this `SELECTOR` (default as before)")
	flags.BoolVar(&f.all, "all", false, "for every agent that takes its kind")
	flags.Int32Var(&f.priority, "priority", 0, "if two assignments match one agent, the higher `N` wins (default as before, or 0)")
	flags.BoolVar(&f.again, "again", false, "send it even to agents that have it, or on which it failed")
	return f.cmd
}

func (f *startCommand) givenPriority() *int32 {
	if !f.cmd.Flag("priority").Changed {
		return nil
	}
	return &f.priority
}

var itemHeadings = []string{"NAME", "KIND", "PATH", "IN FORCE", "AGENTS", "ROLL-OUT"}

func itemRow(item *apiv1.Item) []string {
	return []string{
		item.GetName(), item.GetKind(), item.GetPath(), item.GetAssignment().GetVersion(), assignedAgents(item.GetAssignment()),
		operator.If(item.GetRolloutId() != "", operator.Word(item.GetRolloutState())) +
			operator.If(item.GetNotRestored() > 0, fmt.Sprintf(", %d not restored", item.GetNotRestored())),
	}
}
