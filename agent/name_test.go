package agent_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent"
)

const renameHint = "yakgate agent rename"

func (g *gateway) setName(name string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.name = name
}

// warnsOfName runs the agent once, with a name in its settings and one in the fleet.
func (r *rig) warnsOfName(setting, inFleet string) bool {
	r.t.Helper()
	r.config.Name = setting
	r.setName(inFleet)
	before := strings.Count(r.logs.String(), renameHint)
	a, _ := r.connect()
	a.stop()
	return strings.Count(r.logs.String(), renameHint) > before
}

func TestOnlyANameThatWasIgnoredIsWarnedOf(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	for _, start := range []struct {
		what, setting, inFleet string
		warns                  bool
	}{
		{"enrolment", "web-1", "web-1", false},
		{"an operator has renamed it", "web-1", "shop", false},
		{"the setting has changed", "web-2", "shop", true},
		{"and is still ignored", "web-2", "shop", true},
		{"a gateway of v0.1.0 does not say the name", "web-2", "", true},
		{"there is no setting", "", "shop", false},
		{"the operator has followed the advice", "web-2", "web-2", false},
		{"and has renamed it again", "web-2", "blog", false},
		{"the setting is back at the first name", "web-1", "blog", true},
	} {
		if got := r.warnsOfName(start.setting, start.inFleet); got != start.warns {
			t.Errorf("%s: warned is %t", start.what, got)
		}
	}
	r.awaitLog(renameHint + " " + serverID + " web-2")
}

func TestAnAgentWithNoRecordOfItsNameWarnsOnlyOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	r.warnsOfName("web-1", "web-1")
	asOfFirstRelease := regexp.MustCompile(`"name": "web-1",`).ReplaceAll(r.read("credentials.json"), nil)
	check(t, os.WriteFile(filepath.Join(r.config.StateDir, "credentials.json"), asOfFirstRelease, 0o600))
	if first, second := r.warnsOfName("web-1", "shop"), r.warnsOfName("web-1", "shop"); !first || second {
		t.Errorf("warned is %t, then %t", first, second)
	}
}

func TestAReloadedNameIsComparedWithThePresentOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{name: "web-1"})
	a, _ := r.connect()
	r.setName("shop")
	check(t, r.reload(a, func(c *agent.Config) { c.Name = "shop" }))
	r.accept().quiet()
	check(t, r.reload(a, func(c *agent.Config) { c.Name = "blog" }))
	r.awaitLog(renameHint + " " + serverID + " blog")
	if n := strings.Count(r.logs.String(), renameHint); n != 1 {
		t.Errorf("warned %d times", n)
	}
}
