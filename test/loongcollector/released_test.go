package loongcollector

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// store is how a released agent takes an update. It writes a file, which it loads only at its next scan.
func (c *collector) store(kind int, name string, version int64, detail message) {
	c.configs[kind][name] = held{version, applying, string(detail)}
	c.unscanned[kind][name] = true
}

// scan is how a released agent loads the files that have changed. It changes a status only if it starts,
// stops or fails to build something. A text with "invalid" fails its first check, and one with "broken"
// fails to build.
func (c *collector) scan() {
	for kind, files := range c.configs {
		running := c.running[kind]
		for name := range running {
			if _, exists := files[name]; !exists {
				delete(running, name)
			}
		}
		for name, file := range files {
			if !c.unscanned[kind][name] {
				continue
			}
			var settings map[string]any
			_ = json.Unmarshal([]byte(file.detail), &settings)
			enable, given := settings["enable"]
			loaded := fmt.Sprint(file.version, " ", file.detail) // The agent writes the version into the file.
			switch {
			case given && enable != true:
				if running[name] != "" {
					delete(running, name)
					file.status = stopped
				}
			case running[name] == loaded, strings.Contains(file.detail, "invalid"):
			case strings.Contains(file.detail, "broken"):
				file.status = failed
			default:
				running[name] = loaded
				file.status = applied
			}
			files[name] = file
		}
		clear(c.unscanned[kind])
	}
}

const oneHost = "host/hostname=log-1"

func (g gateway) rollout(r *apiv1.Rollout) *apiv1.Rollout {
	now, _ := g.rollouts().GetRollout(g.Context(), &apiv1.GetRolloutRequest{Id: r.GetId()})
	return now
}

// inSync waits until the agent has the configuration "logs" as it should, and checks that it is then sent nothing more.
func (g gateway) inSync(c *collector) {
	g.t.Helper()
	g.until("the agent is in sync", func() bool {
		drift, _ := g.rollouts().ListDrift(g.Context(), &apiv1.ListDriftRequest{Name: "logs"})
		return len(drift.GetAgents()) == 1 && drift.GetAgents()[0].GetState() == apiv1.DriftState_DRIFT_STATE_IN_SYNC
	}, c)
	before := c.updates
	for range 3 {
		c.beat()
	}
	if c.updates != before {
		g.t.Errorf("an agent that is in sync was sent %d updates", c.updates-before)
	}
}

// restore waits for a rollback, and for the agent to be restored.
func (g gateway) restore(r *apiv1.Rollout, c *collector) *apiv1.Rollout {
	g.t.Helper()
	g.finish(r, rolledBack, c)
	g.inSync(c)
	g.until("the agent is restored", func() bool { return g.rollout(r).GetRestoredAt() != nil }, c)
	return g.rollout(r)
}

func startWithReleasedAgent(t *testing.T) (gateway, *collector) {
	t.Parallel()
	g := start(t, false)
	c := newCollector(t, g.url, "log-1", false)
	c.beat()
	g.finish(g.apply("pipeline", "logs", oneHost, "path: first"), succeeded, c)
	return g, c
}

func TestTheOldVersionIsAppliedAgainAfterARollBack(t *testing.T) {
	g, c := startWithReleasedAgent(t)
	for range 2 {
		g.restore(g.apply("pipeline", "logs", oneHost, "path: broken"), c)
		if !strings.Contains(c.running[0]["logs"], "first") {
			t.Errorf("the agent runs %v", c.running[0])
		}
	}
}

func TestAConfigurationThatFailsTheFirstCheckTimesOutWithAHint(t *testing.T) {
	g, c := startWithReleasedAgent(t)
	r, err := g.rollouts().ApplyConfig(g.Context(), &apiv1.ApplyConfigRequest{
		Name: "logs", Content: "path: invalid", Plan: &apiv1.RolloutPlan{SoakSec: proto.Int32(0), TimeoutSec: 3},
	})
	if err != nil {
		t.Fatal(err)
	}
	if reason := g.restore(r, c).GetFailures()[0].GetReason(); !strings.Contains(reason, "first check") {
		t.Errorf("the reason is %q", reason)
	}
}

func TestADisabledPipelineIsAppliedAndStaysOff(t *testing.T) {
	g, c := startWithReleasedAgent(t)
	isOff := func(when string) {
		t.Helper()
		if g.inSync(c); len(c.running[0]) > 0 {
			t.Fatalf("%s the agent runs %v", when, c.running[0])
		}
	}
	g.finish(g.apply("pipeline", "logs", oneHost, "path: first\nenable: false"), succeeded, c)
	isOff("after the roll-out")
	if c.configs[0]["logs"].status != stopped {
		t.Errorf("the agent does not report the version -1: %v", c.configs[0])
	}

	// While the agent reports -1, that must not pass for an answer to a reply that was lost.
	r := g.apply("pipeline", "logs", oneHost, "path: second\nenable: false")
	g.Process.Await("a reply has the update", func() bool { return len(c.send().all(4)) > 0 })
	g.finish(r, succeeded, c)
	if !strings.Contains(c.configs[0]["logs"].detail, "second") {
		t.Errorf("the agent has %v", c.configs[0])
	}
	c.restart()
	isOff("after a restart")
	g.restore(g.apply("pipeline", "logs", oneHost, "path: broken"), c)
	isOff("after a rollback")

	g.finish(g.apply("pipeline", "logs", oneHost, "path: third\nenable: true"), succeeded, c)
	if !strings.Contains(c.running[0]["logs"], "third") {
		t.Errorf("the agent runs %v", c.running[0])
	}
	g.finish(g.apply("pipeline", "logs", oneHost, "path: third\nenable: false"), succeeded, c)
	deletion, err := g.rollouts().DeleteConfig(g.Context(), &apiv1.DeleteConfigRequest{Name: "logs", Plan: r.GetPlan()})
	if err != nil {
		t.Fatal(err)
	}
	g.Process.Await("a reply has the deletion", func() bool { return len(c.send().all(4)) > 0 })
	if g.finish(deletion, succeeded, c); len(c.configs[0]) > 0 {
		t.Errorf("the agent still has %v", c.configs[0])
	}
	g.finish(g.apply("instance", "new", oneHost, "enable: false"), succeeded, c)
}

func TestAnAgentThatTookTheChangeAndFellSilentIsNotRestored(t *testing.T) {
	g, c := startWithReleasedAgent(t)
	r := g.apply("pipeline", "logs", oneHost, "path: second")
	g.until("the agent runs the change", func() bool { return strings.Contains(c.running[0]["logs"], "second") }, c)
	if out := g.CLI("rollout", "abort", "logs"); !strings.Contains(out.Stdout, "1 not restored (log-1)") {
		t.Errorf("the abort says %v", out)
	}
	// log-2 is never sent its change. By the time that it counts as restored, so would log-1.
	other := newCollector(t, g.url, "log-2", false)
	other.beat()
	later := g.apply("pipeline", "other", "host/hostname=log-2", "a: 1")
	g.CLI("rollout", "abort", "other")
	g.until("the other agent is restored", func() bool { return g.rollout(later).GetRestoredAt() != nil })
	if now := g.rollout(r); now.GetCounts().GetNotRestored() != 1 {
		t.Errorf("the roll-out is %v", now)
	}
	g.restore(r, c)
}

func TestWhatTheAgentWouldIgnoreIsRefused(t *testing.T) {
	t.Parallel()
	g := start(t, false)
	for want, req := range map[string]*apiv1.ApplyConfigRequest{
		`named "region_config"`:          {Name: "region_config", Kind: "pipeline", Content: "a: 1"},
		`named "readable_region_config"`: {Name: "x", Path: "readable_region_config", Kind: "instance", Content: "a: 1"},
		"true or false":                  {Name: "x", Kind: "pipeline", Content: `enable: "true"`},
	} {
		req.All = true
		if _, err := g.rollouts().ApplyConfig(g.Context(), req); !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), want) {
			t.Errorf("want a refusal with %s, and got %v", want, err)
		}
	}
	g.apply("opamp", "region_config", oneHost, "enable: maybe")
}
