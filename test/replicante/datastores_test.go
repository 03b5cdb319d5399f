//go:build unix

package replicante

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

type datastore struct {
	ClusterID     string `json:"cluster_id"`
	NodeID        string `json:"node_id"`
	Kind, Version string
}

func (c caller) datastore() datastore {
	c.t.Helper()
	return decode[datastore](c.t, c.get("info/datastore"), http.StatusOK, "cluster_display_name cluster_id kind node_id version")
}

type offset struct {
	Unit  json.RawMessage
	Value int64
}

type shard struct {
	ID, Role string
	Offset   *offset `json:"commit_offset"`
	Lag      *offset
}

func (c caller) shard() shard {
	c.t.Helper()
	return decode[struct{ Shards []shard }](c.t, c.get("shards"), http.StatusOK, "shards").Shards[0]
}

// replication is a primary and its replica. write adds at least 10,000 bytes to the log.
type replication struct {
	kind, version, primaryURL, replicaURL string
	write, hold, release                  func()
}

func (r replication) check(t *testing.T) {
	g := harness.Start(t)
	g.Agent("db1", harness.AgentConfig(fmt.Sprintf("datastores: {main: {url: %q}}", r.primaryURL)))
	g.Agent("db2", harness.AgentConfig(fmt.Sprintf("datastores: {main: {url: %q}}", r.replicaURL)))
	primary, replica := callerOf(t, g, "db1"), callerOf(t, g, "db2")

	one, other := primary.datastore(), replica.datastore()
	if one.ClusterID == "" || one.ClusterID != other.ClusterID || one.NodeID == other.NodeID || one.Kind != r.kind || one.Version != r.version {
		t.Errorf("got %+v and %+v", one, other)
	}
	first, second := primary.shard(), replica.shard()
	if first.Role != "primary" || second.Role != "secondary" || first.ID != second.ID || first.Lag != nil || string(second.Lag.Unit) != `{"unit":"bytes"}` {
		t.Errorf("got %+v and %+v", first, second)
	}
	inStep := func() bool { s := replica.shard(); return s.Lag.Value == 0 && s.Offset.Value >= first.Offset.Value }
	testbed.Eventually(t, "the replica to be in step", inStep)

	r.hold()
	for range 2 {
		before := replica.shard()
		r.write()
		testbed.Eventually(t, "the lag to grow", func() bool { return replica.shard().Lag.Value >= before.Lag.Value+10_000 })
	}
	if first, second = primary.shard(), replica.shard(); first.Offset.Value < second.Offset.Value+20_000 {
		t.Errorf("the offsets are %d and %d", first.Offset.Value, second.Offset.Value)
	}
	const sql = "SELECT d.kind, s.role, s.lag_unit FROM shards s JOIN datastores d ON d.name = s.datastore WHERE s.lag >= 20000 AND d.reachable"
	if got := g.CLI("query", "--to", "db2", "--json", sql); !strings.Contains(strings.Join(strings.Fields(got.Stdout), ""), `"`+r.kind+`","secondary","bytes"]`) {
		t.Errorf("the query gave %+v", got)
	}
	r.release()
	testbed.Eventually(t, "the replica to catch up", inStep)

	if got, want := g.CLI("agent", "get", "db2"), fmt.Sprintf("main (%s %s), secondary of cluster %s", r.kind, r.version, one.ClusterID); !strings.Contains(got.Stdout, want) {
		t.Errorf("agent get lacks %q: %+v", want, got)
	}
}

func TestARedisReplicaThatIsHeldBackLagsMoreAndMore(t *testing.T) {
	t.Parallel()
	primary := testbed.Redis(t)
	replica := primary.Replica()
	replication{
		kind: "redis", version: primary.Info("redis_version"), primaryURL: primary.URL, replicaURL: replica.URL,
		write:   func() { primary.Do("set", "k", strings.Repeat("x", 10_000)) },
		hold:    func() { replica.Do("client", "pause", 600_000, "write") },
		release: func() { replica.Do("client", "unpause") },
	}.check(t)
}

func TestAPostgreSQLStandbyThatIsHeldBackLagsMoreAndMore(t *testing.T) {
	t.Parallel()
	primary := testbed.Postgres(t)
	primary.Query("CREATE TABLE t (n int)")
	standby := primary.Standby()
	replication{
		kind: "postgresql", version: strings.Fields(primary.Query("SHOW server_version"))[0], primaryURL: primary.URL, replicaURL: standby.URL,
		write: func() { primary.Query("INSERT INTO t SELECT generate_series(1, 1000)") },
		hold: func() {
			standby.Query("SELECT pg_wal_replay_pause()")
			standby.Await("the pause", func() bool { return standby.Query("SELECT pg_get_wal_replay_pause_state()") == "paused" })
		},
		release: func() { standby.Query("SELECT pg_wal_replay_resume()") },
	}.check(t)
}

func TestAScheduledRestartRestartsRedisAndShowsItsHistory(t *testing.T) {
	t.Parallel()
	program, dir, addr := testbed.Program(t, "redis-server"), t.TempDir(), testbed.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	config := filepath.Join(dir, "redis.conf")
	expect.OK(os.WriteFile(config, fmt.Appendf(nil, "bind 127.0.0.1\nport %s\ndir %s\npidfile %[2]s/pid\nsave \"\"\n", port, dir), 0o600))
	db := redis.NewClient(&redis.Options{Addr: addr, MaxRetries: -1, DialerRetries: 1})
	runID := func() string { return db.InfoMap(t.Context(), "server").Item("Server", "run_id") }
	defer db.Close()
	defer db.ShutdownNoSave(t.Context()) // the agent starts it, so the test bed does not end it

	g := harness.Start(t)
	g.Agent("db1", harness.AgentConfig(fmt.Sprintf(
		"services: {redis: {binary: %q, config_file: %q}}\ndatastores: {cache: {url: 'redis://%s', service: redis}}", program, config, addr)))
	c := callerOf(t, g, "db1")
	c.refused(c.get("shards"), http.StatusInternalServerError, "StoreOpFailed", "connection refused")
	c.await(c.schedule("replicante.io/service.start", "{}"), "DONE")
	var before string
	testbed.Eventually(t, "Redis to answer", func() bool { before = runID(); return before != "" })

	a := c.await(c.schedule(restart, `{"args": null, "requester": "CORE_API"}`), "DONE")
	testbed.Eventually(t, "another Redis to answer", func() bool { return !slices.Contains([]string{"", before}, runID()) })
	var story []string
	for i, step := range a.history {
		if story = append(story, strings.TrimSpace(step.State+" "+step.Payload.Message)); step.ActionID != a.ID || i > 0 && step.Timestamp.After(a.history[i-1].Timestamp) {
			t.Errorf("the history has %+v", step)
		}
	}
	if want := []string{"DONE restarted redis", "RUNNING start: start redis", "RUNNING stop: stop redis", "RUNNING", "NEW"}; !slices.Equal(story, want) {
		t.Errorf("the history is %q", story)
	}

	// A service action takes any object.
	before = runID()
	c.await(c.schedule("replicante.io/service.graceful.restart", `{"args": {"reason": "upgrade", "stop": {"wait": 1.0}}}`), "DONE")
	testbed.Eventually(t, "a third Redis to answer", func() bool { return !slices.Contains([]string{"", before}, runID()) })
	c.await(c.schedule("replicante.io/service.graceful.stop", `{"args": {"dry_run": true, "reason": 1}}`), "DONE")
	if runID() == "" {
		t.Error("a dry run has stopped Redis")
	}
	c.await(c.schedule("replicante.io/service.graceful.stop", ""), "DONE")
	if runID() != "" {
		t.Error("Redis still runs")
	}
}

func TestAScheduledRestartRestartsPostgreSQLWhileAClientIsConnected(t *testing.T) {
	t.Parallel()
	db := testbed.Postgres(t)
	start := fmt.Sprintf("[%s/postgres, -D, %s]", db.Bin, db.Dir)
	if os.Geteuid() == 0 {
		start = "[setpriv, --reuid, nobody, --regid, '65534', --clear-groups, " + start[1:]
	}
	g := harness.Start(t)
	g.Agent("db1", harness.AgentConfig(fmt.Sprintf(
		"services: {postgresql: {pid_file: %s/postmaster.pid, start: %s}}\ndatastores: {main: {url: %q, service: postgres}}", db.Dir, start, db.URL)))
	c := callerOf(t, g, "db1")
	testbed.Start(t, db.Bin+"/psql", "-X", db.URL, "-c", "SELECT pg_sleep(600)")
	db.Await("a client", func() bool {
		return db.Query("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "1"
	})

	before := db.Query("SELECT pg_postmaster_start_time()")
	defer func() { c.await(c.schedule("replicante.io/service.stop", ""), "DONE") }() // the new one is not the test bed's
	c.await(c.schedule(restart, ""), "DONE")
	if db.Running() || db.Query("SELECT pg_postmaster_start_time()") == before {
		t.Error("it is the same server")
	}
}

func TestEachOfSeveralDatastoresHasItsOwnPath(t *testing.T) {
	t.Parallel()
	program := filepath.Join(t.TempDir(), "program")
	expect.OK(os.WriteFile(program, []byte(`case $1 in
		info) echo '{"version": "7.1", "cluster_id": "rs0"}' ;;
		shards) echo '{"shards": [{"id": "a", "role": "arbiter", "commit_offset": {"unit": "optime", "value": 7320000000000000001}, "lag": {"unit": "seconds", "value": 0}}]}' ;;
		action) echo "$2 $(cat)" ;;
	esac`), 0o600))
	g := harness.Start(t)
	g.Agent("db1", harness.AgentConfig(fmt.Sprintf(`datastores:
  cache: {url: %q}
  docs: {kind: mongodb, program: [/bin/sh, %q], cluster_display_name: Documents, node_id: n1, actions: [mongodb/step-down]}`, testbed.Redis(t).URL, program)))
	host, cache, docs := callerOf(t, g, "db1"), callerOf(t, g, "db1/cache"), callerOf(t, g, "db1/docs")

	for path, want := range map[string]string{
		"info/datastore": `{"cluster_display_name":"Documents","cluster_id":"rs0","kind":"mongodb","node_id":"n1","version":"7.1"}`,
		"shards": `{"shards":[{"commit_offset":{"unit":{"unit":"optime"},"value":7320000000000000001},"id":"a",` +
			`"lag":{"unit":"seconds","value":0},"role":{"unknown":"arbiter"}}]}`,
	} {
		if got := docs.get(path); strings.TrimSpace(string(got.body)) != want {
			t.Errorf("%s: %s", path, got.body)
		}
	}
	if got := cache.datastore(); got.Kind != "redis" {
		t.Errorf("the cache is %+v", got)
	}
	host.refused(host.get("shards"), http.StatusBadRequest, "InvalidArgs", "/replicante/db1/cache/api/unstable/")
	host.refused(callerOf(t, g, "db1/doc").get("shards"), http.StatusNotFound, "FreeForm", `did you mean "docs"`)
	host.refused(cache.post("mongodb/step-down", ""), http.StatusBadRequest, "ActionNotAvailable", "")
	host.refused(cache.post(restart, ""), http.StatusBadRequest, "ActionNotAvailable", "set datastores.cache.service")

	if a := docs.await(docs.schedule("mongodb/step-down", `{"args": {"seconds": 5}}`), "DONE"); a.Payload.Output != `mongodb/step-down {"seconds":5}`+"\n" {
		t.Errorf("got %+v", a)
	}
	if got := [3]int{len(host.list("finished")), len(docs.list("finished")), len(cache.list("finished"))}; got != [3]int{1, 1, 0} {
		t.Errorf("the host, docs and cache have %v actions", got)
	}
	// The three reads are one audit event each, and no job that stays.
	jobs, err := g.Client.Jobs.ListJobs(g.Context(), &apiv1.ListJobsRequest{Type: "DATASTORE_INFO"})
	if reads := g.Events(&apiv1.EventFilter{Types: []string{"READ_REQUESTED"}}); err != nil || len(jobs.GetJobs()) > 0 || len(reads) != 3 {
		t.Errorf("the reads left %v and %v, %v", jobs, reads, err)
	}
}

func TestAHungDatastoreIsAnErrorAndStopsNeitherHeartbeatsNorActions(t *testing.T) {
	t.Parallel()
	db := testbed.Redis(t, "--requirepass", "hunter2")
	g := harness.Start(t, harness.Flags("--heartbeat", "500ms"))
	a := g.Agent("db1", harness.Flags("--log-level", "debug"), harness.AgentConfig("datastores: {cache: {url: 'redis://:hunter2@"+db.Addr+"'}}"))
	c := callerOf(t, g, "db1")
	c.datastore()
	db.Pause()
	c.refused(c.get("shards"), http.StatusInternalServerError, "StoreOpFailed", "no answer in time")
	c.await(c.schedule(ping, ""), "DONE")
	agent := g.AwaitAgent("db1", func(a *apiv1.Agent) bool { return !a.GetDatastores()[0].GetReachable() })
	events := g.Events(new(apiv1.EventFilter))
	if slices.ContainsFunc(events, func(e *apiv1.Event) bool { return e.GetAgentState() == apiv1.AgentState_AGENT_STATE_DEGRADED }) {
		t.Error("the agent missed heartbeats")
	}
	if strings.Contains(fmt.Sprint(agent, events, a.Log(), g.Log()), "hunter2") {
		t.Error("the password has left the agent's settings")
	}
}
