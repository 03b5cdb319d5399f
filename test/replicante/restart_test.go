//go:build unix

package replicante

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestTheClusterIDSurvivesARestartOfRedisTheAgentAndTheGateway(t *testing.T) {
	t.Parallel()
	db := testbed.Redis(t)
	replica := db.Replica()
	g := harness.Start(t)
	agent := g.Agent("db1", harness.AgentConfig(fmt.Sprintf("datastores: {a: {url: %q}, b: {url: %q}}", db.URL, replica.URL)))
	nodes := []caller{callerOf(t, g, "db1/a"), callerOf(t, g, "db1/b")}
	want := nodes[0].datastore().ClusterID
	check := func(when string) {
		t.Helper()
		for _, c := range nodes {
			c.http.CloseIdleConnections()
			testbed.Eventually(t, "the node to answer", func() bool { return c.get("shards").status == 200 })
			if cluster, shard := c.datastore().ClusterID, c.shard().ID; cluster != want || shard != want {
				t.Errorf("%s, the cluster is %s and the shard %s, want %s", when, cluster, shard, want)
			}
		}
	}
	check("at first")
	agent.Kill()
	db.Restart()
	replica.Restart()
	g.Stop()
	g.Start()
	agent.Start()
	check("after the restarts")
}

func TestAPromotedRedisIsAPrimaryAfterItsRestart(t *testing.T) {
	t.Parallel()
	replica := testbed.Redis(t).Replica()
	g := harness.Start(t)
	g.Agent("db1", harness.AgentConfig(fmt.Sprintf("datastores: {main: {url: %q, actions: [redis/promote]}}", replica.URL)))
	c := callerOf(t, g, "db1")
	before := c.datastore().ClusterID
	promoted := c.await(c.schedule("redis/promote", ""), "DONE").Payload
	replica.Restart()
	if role := c.shard().Role; role != "primary" || c.datastore().ClusterID != before || !strings.Contains(promoted.Message, "after a restart") {
		t.Errorf("it is a %s of %s, was in %s, and the action said %+v", role, c.datastore().ClusterID, before, promoted)
	}
}

func TestGracefulActionsFallBackToThePlainOnes(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("db1", harness.AgentConfig(`datastores:
  docs: {kind: own, program: [/bin/echo], actions: [replicante.io/service.stop, replicante.io/service.restart, replicante.io/service.graceful.restart]}`))
	c := callerOf(t, g, "db1")
	for kind, want := range map[string]string{
		"replicante.io/service.graceful.stop":    "action replicante.io/service.stop\n",
		"replicante.io/service.graceful.restart": "action replicante.io/service.graceful.restart\n",
	} {
		if a := c.await(c.schedule(kind, ""), "DONE"); a.Kind != kind || a.Payload.Output != want {
			t.Errorf("%s: %+v", kind, a)
		}
	}
}

func TestArgsArePassedOnUnchanged(t *testing.T) {
	t.Parallel()
	const args = `{"z":1.0,"a":[1e3,-0.0,0.10,18446744073709551615],"tag":"<a&b>"}`
	input := filepath.Join(t.TempDir(), "input")
	g := harness.Start(t)
	g.Agent("db1", scripts(t, "keep", "cat > "+input), harness.AgentConfig(fmt.Sprintf(
		"datastores: {docs: {kind: own, program: [/bin/sh, -c, '[ $0 != action ] || cat > %s'], actions: [own/keep]}}", input)))
	c := callerOf(t, g, "db1")
	for _, kind := range []string{script + "keep", "own/keep"} {
		a := c.await(c.schedule(kind, `{"args": `+args+`}`), "DONE")
		if read := string(expect.Must(os.ReadFile(input))); string(a.Args) != args || !strings.Contains(read, args) {
			t.Errorf("%s has the args %s, and read %s", kind, a.Args, read)
		}
	}
}
