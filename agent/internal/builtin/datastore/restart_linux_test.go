package datastore

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func clusterIDOf(t *testing.T, set *Set) string {
	t.Helper()
	return expect.Must(report(t, set)).GetClusterId()
}

func TestALoneRedisKeepsItsClusterIDUntilItSharesOneWithAReplica(t *testing.T) {
	db, other := testbed.Redis(t), testbed.Redis(t)
	first, second := only(t, Settings{URL: db.URL}), only(t, Settings{URL: other.URL})
	alone := clusterIDOf(t, first)
	db.Restart()
	if got := clusterIDOf(t, first); got != alone || got == clusterIDOf(t, second) {
		t.Errorf("it was in %s, and is in %s", alone, got)
	}
	host, port, _ := net.SplitHostPort(db.Addr)
	other.Do("replicaof", host, port)
	testbed.Eventually(t, "both to be in one cluster", func() bool { return clusterIDOf(t, first) == clusterIDOf(t, second) })
	shared := clusterIDOf(t, first)
	db.Restart()
	testbed.Eventually(t, "the replica to follow again", func() bool { return other.Info("master_replid") == db.Info("master_replid") })
	if one, two := clusterIDOf(t, first), clusterIDOf(t, second); one != shared || two != shared {
		t.Errorf("they were in %s, and are in %s and %s", shared, one, two)
	}
}

func TestADamagedClusterIDIsReportedUnlessTheSettingsHaveOne(t *testing.T) {
	db, dir := testbed.Redis(t), t.TempDir()
	set := expect.Must(New(Config{"db": {URL: db.URL}}, dir))
	clusterIDOf(t, set)
	expect.OK(os.WriteFile(filepath.Join(dir, "datastores", "db.json"), []byte("{"), 0o600))
	if _, err := report(t, set); err == nil || !strings.Contains(err.Error(), "db.json is damaged") {
		t.Errorf("got %v", err)
	}
	if got := clusterIDOf(t, expect.Must(New(Config{"db": {URL: db.URL, ClusterID: "shop"}}, dir))); got != "shop" {
		t.Errorf("got %s", got)
	}
}

// promote returns what a promotion says of the next restart.
func promote(t *testing.T, set *Set, action string) (survivesRestart, summary string) {
	t.Helper()
	result := expect.Must(act(t, set, `{"action": "`+action+`"}`))
	var data persistence
	expect.OK(json.Unmarshal(result.Data, &data))
	return data.SurvivesRestart, result.Summary
}

func TestARedisPromotionSurvivesARestartOrSaysWhyNot(t *testing.T) {
	first := testbed.Redis(t)
	host, port, _ := net.SplitHostPort(first.Addr)
	included := file(t, fmt.Sprintf("SLAVEOF %s %s\n", host, port))
	including := testbed.Redis(t)
	config := expect.Must(os.OpenFile(filepath.Join(including.Dir, "redis.conf"), os.O_APPEND|os.O_WRONLY, 0))
	expect.Must(fmt.Fprintf(config, "include %q\n", included))
	expect.OK(config.Close())
	including.Restart()

	for name, c := range map[string]struct {
		replica              *testbed.RedisServer
		user                 string
		survives, says, role string
	}{
		"its own file":     {first.Replica(), "", survives, "stays one", "master"},
		"no permission":    {first.Replica("--user", "yak", "on", ">pw", "+info", "+replicaof"), "yak:pw@", doesNotSurvive, "NOPERM", "slave"},
		"an included file": {including, "", doesNotSurvive, included, "slave"},
		"the command line": {testbed.Redis(t, "--replicaof", host, port), "", survivalUnknown, "--replicaof", "slave"},
	} {
		set := only(t, Settings{URL: "redis://" + c.user + c.replica.Addr, Actions: []string{redisPromote}})
		got, summary := promote(t, set, redisPromote)
		if got != c.survives || !strings.Contains(summary, c.says) || c.replica.Info("role") != "master" {
			t.Errorf("%s: %s, %s", name, got, summary)
		}
		c.replica.Restart()
		if role := c.replica.Info("role"); role != c.role {
			t.Errorf("%s: after a restart it is a %s", name, role)
		}
	}
}

func TestRepeatingAPromotionSavesOneThatWasNotSaved(t *testing.T) {
	replica := testbed.Redis(t).Replica()
	replica.Do("replicaof", "no", "one")
	got, summary := promote(t, only(t, Settings{URL: replica.URL, Actions: []string{redisPromote}}), redisPromote)
	replica.Restart()
	if got != survives || replica.Info("role") != "master" {
		t.Errorf("got %s, %s", got, summary)
	}
}

func TestAPromotionRewritesTheConfigurationOnlyIfThatMayHelpAndSaysSo(t *testing.T) {
	first := testbed.Redis(t)
	host, port, _ := net.SplitHostPort(first.Addr)
	db := testbed.Redis(t)
	set := only(t, Settings{URL: db.URL, Actions: []string{redisPromote}})
	path := filepath.Join(db.Dir, "redis.conf")
	original := string(expect.Must(os.ReadFile(path)))
	// promoteWith adds a line to the configuration file, and reports what a promotion says and does.
	promoteWith := func(line string) (changed, rewritten bool) {
		expect.OK(os.WriteFile(path, []byte(original+line), 0o600))
		result := expect.Must(act(t, set, `{"action": "redis/promote"}`))
		return result.Changed, string(expect.Must(os.ReadFile(path))) != original+line
	}

	db.Do("replicaof", host, port)
	if changed, rewritten := promoteWith(""); !changed || rewritten {
		t.Errorf("a replica whose file has no replicaof: changed %t, rewritten %t", changed, rewritten)
	}
	for line, want := range map[string]bool{
		"":                        false,
		"include relative.conf\n": true, // The agent cannot follow this.
		fmt.Sprintf("include %q\n", file(t, "replicaof "+host+" "+port)): true,
	} {
		if changed, rewritten := promoteWith(line); changed != want || rewritten != want {
			t.Errorf("a primary with %q: changed %t, rewritten %t", line, changed, rewritten)
		}
	}
}

func TestAPostgreSQLPromotionAndItsClusterIDSurviveARestart(t *testing.T) {
	standby := testbed.Postgres(t).Standby()
	set := only(t, Settings{URL: standby.URL, Actions: []string{postgresPromote}})
	before := clusterIDOf(t, set)
	got, summary := promote(t, set, postgresPromote)
	standby.Signal(syscall.SIGINT)
	standby.Wait()
	standby.Restart()
	standby.Await("PostgreSQL to answer", func() bool { _, err := report(t, set); return err == nil })
	if role := shardOf(t, set).GetRole(); got != survives || role != primary || clusterIDOf(t, set) != before {
		t.Errorf("it is a %s, and the promotion said %s, %s", role, got, summary)
	}
}

func TestAConfigurationThatIncludesItselfIsUnreadable(t *testing.T) {
	path := file(t, "")
	expect.OK(os.WriteFile(path, []byte("include "+path+"*\n"), 0o600))
	if err := new(replicaOfSearch).read(path); err == nil {
		t.Error("it was read")
	}
}

func FuzzParseDirective(f *testing.F) {
	for _, seed := range []string{"", "replicaof 10.0.0.1 6379\r\n", "\tINCLUDE\t'/a b'", "# replicaof a 1", "save"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		if name, value := parseDirective(line); strings.ContainsAny(name, " \t") || !strings.Contains(line, value) {
			t.Errorf("got %q and %q", name, value)
		}
	})
}
