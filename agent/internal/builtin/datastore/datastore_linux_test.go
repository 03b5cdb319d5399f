package datastore

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func file(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	expect.OK(os.WriteFile(path, []byte(text), 0o700))
	return path
}

func only(t *testing.T, s Settings) *Set {
	t.Helper()
	set := expect.Must(New(Config{"db": s}, t.TempDir()))
	return set
}

// shell is a datastore whose program is a script, which gets the question in $1.
func shell(text string) Settings {
	return Settings{Kind: "own", Program: []string{"/bin/sh", "-c", text, "sh"}}
}

func report(t *testing.T, set *Set) (*agentv1.Datastore, error) {
	t.Helper()
	result, err := commandtest.Run(t.Context(), commandtest.Find(t, set.Commands(), commandspec.DatastoreInfo), "")
	all := new(agentv1.DatastoreReport)
	expect.OK(protojson.Unmarshal(result.Data, all))
	return all.GetDatastores()[0], err
}

func shardOf(t *testing.T, set *Set) *agentv1.Shard {
	t.Helper()
	d, err := report(t, set)
	expect.OK(err)
	return d.GetShards()[0]
}

func act(t *testing.T, set *Set, args string) (command.Result, error) {
	return commandtest.Run(t.Context(), commandtest.Find(t, set.Commands(), commandspec.DatastoreAction), args)
}

func TestAMistakeInTheSettingsIsNamedAndQuotesNoPassword(t *testing.T) {
	for text, says := range map[string]string{
		`a/b: {url: "redis://h"}`:                                    "letters, digits",
		`{a: {url: "redis://h"}, A: {url: "redis://h"}}`:             "a name of its own",
		`a: {kind: redis}`:                                           "needs a url",
		`a: {url: "mysql://u:hunter2@h"}`:                            "needs a program",
		`a: {url: "127.0.0.1:6379"}`:                                 "SCHEME://",
		`a: {url: "redis://:hunter2/x@h"}`:                           "percent-encode",
		`a: {url: "redis://u:12/hunter2@h"}`:                         "percent-encode",
		`a: {url: "redis://u:12#hunter2@h"}`:                         "percent-encode",
		`a: {url: "postgres://h/?password=hunter2"}`:                 "password_file",
		`a: {url: "redis://:hunter2@h", password_file: /p}`:          "keep one",
		`a: {url: "redis://h", password_file: p}`:                    "absolute",
		`a: {url: "redis://h", ca_file: /ca}`:                        "rediss://",
		`a: {url: "redis://"}`:                                       "names no host",
		`a: {url: "unix://run/r.sock"}`:                              "absolute path",
		`a: {url: "rediss://h?skip_verify=true"}`:                    "no options",
		`a: {url: "postgres://u:hunter2@h/?sslmode=require"}`:        "check no certificate",
		`a: {url: "postgres://h,i/"}`:                                "one host",
		`a: {url: "redis://h", kind: postgresql}`:                    "leave it out",
		`a: {url: "redis://h", service: reddis}`:                     `did you mean "redis"`,
		`a: {url: "redis://h", actions: [redis/safe]}`:               `did you mean "redis/save"`,
		`a: {url: "redis://h", node_id: "a\nb"}`:                     "one line",
		`a: {program: [/p]}`:                                         "kind: is required",
		`a: {program: [p], kind: k}`:                                 "absolute",
		`a: {program: [/p], kind: k, url: "mongodb://u:hunter2@h/"}`: "remove url",
		`a: {program: [/p], kind: k, actions: [--force]}`:            "not a name",
	} {
		var config Config
		expect.OK(yaml.Unmarshal([]byte(text), &config))
		if _, err := New(config, t.TempDir()); err == nil || !strings.Contains(err.Error(), says) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestOffThisHostPostgreSQLsCertificateIsVerified(t *testing.T) {
	for text, mode := range map[string]string{
		"postgres://db.example": "verify-full", "postgres://127.0.0.1/?host=db.example": "verify-full", "postgres://[::1]": "disable",
		"postgresql:///?host=/run/postgresql": "disable", "postgres://localhost/?sslrootcert=/ca": "verify-full",
	} {
		if got := only(t, Settings{URL: text}).stores[0].driver.(postgres).url.Query().Get("sslmode"); got != mode {
			t.Errorf("%s: sslmode is %s, want %s", text, got, mode)
		}
	}
}

func TestAPasswordGoesToAPrimaryOnlyOverTLSOrWhereItGoesAnyway(t *testing.T) {
	for _, c := range []struct {
		primary, replica string
		tls, want        bool
	}{
		{"db.example", "127.0.0.1", false, false}, {"192.0.2.1", "", false, false}, {"127.0.0.1", "db.example", true, false},
		{"127.0.0.1", "/run/postgresql", false, true}, {"db.example", "DB.example", false, true}, {"db.example", "localhost", true, true},
	} {
		if got := mayLogInAt(c.primary, c.replica, c.tls); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestAProgramAnswersForAnotherKind(t *testing.T) {
	s := shell(`case $1 in
		info) printf '\357\273\277{"version": "7.1", "cluster_id": "rs0", "role": "PRIMARY"}\r\n' ;;
		shards) echo '{"shards": [{"id": "a", "role": "arbiter", "commit_offset": {"unit": "optime", "value": 7320000000000000001}}]}' ;;
		action) echo "$2 $(cat) $YAKGATE_JOB_ID" ;;
	esac`)
	s.Actions, s.NodeID = []string{"own/step-down"}, "n1"
	set := only(t, s)
	got, err := report(t, set)
	want := &agentv1.Datastore{
		Name: "db", Kind: "own", Reachable: true, Version: "7.1", ClusterId: "rs0", NodeId: "n1", Role: primary, Actions: s.Actions,
		Shards: []*agentv1.Shard{{Id: "a", Role: "arbiter", CommitOffset: &agentv1.Offset{Unit: "optime", Value: 7320000000000000001}}},
	}
	if err != nil || !proto.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	job := new(commandtest.Job)
	_, err = job.Run(t.Context(), commandtest.Find(t, set.Commands(), commandspec.DatastoreAction), `{"action": "own/step-down", "args": {"a": "$(x)"}}`)
	if stdout, _ := job.Output(); err != nil || stdout != `own/step-down {"a":"$(x)"} `+commandtest.JobID+"\n" {
		t.Errorf("the action printed %q, %v", stdout, err)
	}
}

func TestAProgramsBadAnswerIsExplained(t *testing.T) {
	const info = `[ $1 = info ] && echo '{"cluster_id": "c"}' && exit; `
	for script, says := range map[string]string{
		`echo "cannot reach mongodb://u:hunter2@h" >&2; exit 3`: "code 3: cannot reach",
		`echo hello`:                              "did not print the JSON",
		`echo '{"clusterid": "c"}'`:               `unknown field "clusterid"`,
		`echo '{}'`:                               "set cluster_id",
		`head -c 600000 /dev/zero`:                "more than the limit",
		`echo '{"node_id": "\u001b"}'`:            "one line of text",
		info + `echo '{"shards": [{"id": "a"}]}'`: "a role",
		info + `echo '{"shards": [{"role": "primary", "lag": {"value": 1}}]}'`: "a unit",
	} {
		d, err := report(t, only(t, shell(script)))
		if err == nil || !strings.Contains(err.Error(), says) || d.GetReachable() || strings.Contains(d.GetError(), "hunter2") {
			t.Errorf("%s: %v", script, err)
		}
	}
}

func TestAnActionRunsOnlyIfTheSettingsListIt(t *testing.T) {
	witness := filepath.Join(t.TempDir(), "ran")
	s := shell("touch " + witness)
	s.Actions = []string{"own/compact"}
	two := expect.Must(New(Config{"a": s, "b": s}, t.TempDir()))
	none := expect.Must(New(nil, t.TempDir()))
	for _, c := range []struct {
		set        *Set
		args, says string
	}{
		{only(t, s), `{"action": "own/drop"}`, "not listed under datastores.db.actions"},
		{only(t, s), `{"action": "own/compact", "datastore": "bd"}`, "not one of db"},
		{two, `{"action": "own/compact"}`, "datastore: is required"},
		{only(t, s), `{"action": "own/compact", "args_json": "{"}`, "args_json"},
		{only(t, s), `{"action": "own/compact", "args_json": "1", "args": 2}`, "without args"},
		{none, `{"action": "own/compact"}`, "has no datastore"},
		{only(t, Settings{URL: "unix://" + witness, Actions: []string{redisSave}}), `{"action": "redis/save", "args": {"dry_run": true}}`, "takes none"},
	} {
		if _, err := act(t, c.set, c.args); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%s: %v", c.args, err)
		}
	}
	if _, err := os.Stat(witness); err == nil {
		t.Error("the program ran")
	}
}

func described(set *Set) *agentv1.Host {
	host := new(agentv1.Host)
	set.Describe(host)
	return host
}

func TestAHungDatastoreHoldsUpNoDescription(t *testing.T) {
	listener := expect.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer listener.Close()
	set := expect.Must(New(Config{"r": {URL: "redis://" + listener.Addr().String()}, "p": {URL: "postgres://u@" + listener.Addr().String()}}, t.TempDir()))
	ctx, cancel := context.WithCancel(t.Context())
	surveyed := make(chan struct{})
	go func() { defer close(surveyed); set.Refresh(ctx) }()
	for range 2 { // both are asked at once
		conn := expect.Must(listener.Accept())
		defer conn.Close()
	}
	before := described(set)
	select {
	case <-surveyed:
		t.Error("the description waited for the survey")
	default:
	}
	cancel()
	<-surveyed
	if after := described(set); len(after.GetDatastores()) != 2 || after.GetDatastores()[0].GetReachable() || !proto.Equal(before, after) {
		t.Errorf("got %v, and then %v", before, after)
	}
}

func TestAPromotionThatIsNotAnsweredMayHaveHappened(t *testing.T) {
	listener := expect.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer listener.Close()
	go func() {
		conn := expect.Must(listener.Accept())
		defer conn.Close()
		for lines := bufio.NewScanner(conn); lines.Scan() && lines.Text() != "ONE"; {
			if lines.Text() == "INFO" {
				const info = "redis_version:7.0.0\r\nrole:slave\r\n"
				_, _ = conn.Write([]byte("$" + strconv.Itoa(len(info)) + "\r\n" + info + "\r\n"))
			}
		}
	}()
	result, err := redis{target: target{url: &url.URL{Scheme: "redis", Host: listener.Addr().String()}}}.act(t.Context(), nil, redisPromote, nil)
	if err == nil || !result.Changed || !strings.Contains(result.Summary, "may be a primary") {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestWritesDoNotChangeTheHostsDescriptionAndAFailoverDoes(t *testing.T) {
	first := testbed.Redis(t)
	replica := first.Replica()
	set := only(t, Settings{URL: replica.URL, ClusterID: "shop", Actions: []string{redisPromote, redisSave}})
	look := func() *agentv1.Host {
		set.cachedAt = time.Time{}
		set.Refresh(t.Context())
		return described(set)
	}
	before := look()
	first.Do("set", "a", "1")
	testbed.Eventually(t, "the write to arrive", func() bool { return replica.Client.Get(t.Context(), "a").Val() == "1" })
	if after := look(); !proto.Equal(before, after) || after.GetDatastores()[0].GetRole() != secondary || after.GetDatastores()[0].GetClusterId() != "shop" {
		t.Errorf("got %v, and then %v", before, after)
	}
	for _, changed := range []bool{true, false} {
		if result, err := act(t, set, `{"action": "redis/promote"}`); err != nil || result.Changed != changed || replica.Info("role") != "master" {
			t.Errorf("promoting: %+v, %v", result, err)
		}
	}
	if role := look().GetDatastores()[0].GetRole(); role != primary {
		t.Errorf("it is a %s", role)
	}
	replica.Do("set", "b", "2")
	if _, err := act(t, set, `{"action": "redis/save"}`); err != nil || replica.Info("rdb_changes_since_last_save") != "0" {
		t.Errorf("saving: %v", err)
	}
}

func TestAReplicaThatCannotReachItsPrimaryCountsSeconds(t *testing.T) {
	network := testbed.Proxy(t, testbed.Redis(t).Addr)
	host, port, _ := net.SplitHostPort(network.Addr)
	replica := testbed.Redis(t, "--replicaof", host, port)
	set := only(t, Settings{URL: replica.URL})
	testbed.Eventually(t, "the replica to be in step", func() bool { return proto.Equal(shardOf(t, set).GetLag(), bytesOffset(0)) })
	network.Cut()
	testbed.Eventually(t, "a lag in seconds", func() bool {
		lag := shardOf(t, set).GetLag()
		return lag.GetUnit() == "seconds" && lag.GetValue() > 0
	})
}

func TestRedisIsReachedByPasswordSocketAndTLS(t *testing.T) {
	const password = "hunter2 /@#"
	dir := expect.Must(os.MkdirTemp("", "redis")) // A socket's path must be short.
	defer os.RemoveAll(dir)
	cert, key := testbed.SelfSigned(t)
	port := testbed.FreePort(t)
	r := testbed.Redis(t, "--requirepass", password, "--unixsocket", dir+"/s", "--user", "yak", "on", ">other", "+info",
		"--tls-port", fmt.Sprint(port), "--tls-cert-file", cert, "--tls-key-file", key, "--tls-auth-clients", "no")
	saved, secure := file(t, "\uFEFF"+password+"\r\n"), fmt.Sprintf("rediss://127.0.0.1:%d", port)
	for _, c := range []struct {
		Settings
		says string
	}{
		{Settings{URL: "redis://" + url.UserPassword("", password).String() + "@" + r.Addr + "/0"}, ""},
		{Settings{URL: "redis://yak:other@" + r.Addr}, ""},
		{Settings{URL: "unix://" + dir + "/s", PasswordFile: saved}, ""},
		{Settings{URL: secure, PasswordFile: saved, CAFile: cert}, ""},
		{Settings{URL: secure, PasswordFile: saved}, "certificate"},
		{Settings{URL: r.URL}, "NOAUTH"},
		{Settings{URL: r.URL, PasswordFile: dir + "/none"}, "password_file"},
		{Settings{URL: "redis://:hunter2@" + r.Addr}, "refuses the user or the password"},
		// Without the command, Redis quotes its arguments.
		{Settings{URL: testbed.Redis(t, "--rename-command", "AUTH", "").URL, PasswordFile: saved}, "refuses the user or the password"},
	} {
		d, err := report(t, only(t, c.Settings))
		if d.GetReachable() != (c.says == "") || !strings.Contains(d.GetError(), c.says) || strings.Contains(fmt.Sprint(d, err), "hunter2") {
			t.Errorf("%s: %v", c.URL, d)
		}
	}
}

func TestPostgreSQLNeedsNoSuperuserButForItsActions(t *testing.T) {
	first := testbed.Postgres(t)
	first.Query("CREATE ROLE yak LOGIN PASSWORD 'hunter2'")
	standby := first.Standby()
	actions := []string{postgresCheckpoint, postgresPromote}
	plain := only(t, Settings{URL: "postgres://yak@" + standby.Addr, PasswordFile: file(t, "hunter2\n"), Actions: actions})
	testbed.Eventually(t, "the standby to be in step", func() bool { return proto.Equal(shardOf(t, plain).GetLag(), bytesOffset(0)) })
	if _, err := act(t, plain, `{"action": "postgresql/promote"}`); err == nil || !strings.Contains(err.Error(), "permission denied") {
		t.Errorf("a plain role promotes: %v", err)
	}
	if d, _ := report(t, only(t, Settings{URL: "postgres://yak:hunter22@" + standby.Addr})); !strings.Contains(d.GetError(), "password authentication failed") ||
		strings.Contains(d.String(), "hunter2") {
		t.Errorf("with a wrong password: %v", d)
	}

	// What a standby has not been sent, only its primary knows.
	super := only(t, Settings{URL: standby.URL, Actions: actions})
	receiver, err := strconv.Atoi(standby.Query("SELECT pid FROM pg_stat_wal_receiver"))
	expect.OK(err)
	expect.OK(syscall.Kill(receiver, syscall.SIGSTOP))
	resume := sync.OnceFunc(func() { _ = syscall.Kill(receiver, syscall.SIGCONT) })
	defer resume()
	first.Query("CREATE TABLE t AS SELECT generate_series(1, 1000)")
	testbed.Eventually(t, "a lag in bytes", func() bool { return shardOf(t, super).GetLag().GetValue() > 10_000 })
	resume()
	testbed.Eventually(t, "the write to arrive", func() bool { return standby.Query("SELECT to_regclass('t')") == "t" })
	first.Stop()
	testbed.Eventually(t, "a lag in seconds", func() bool { return shardOf(t, plain).GetLag().GetUnit() == "seconds" })

	for _, changed := range []bool{true, false} {
		if result, err := act(t, super, `{"action": "postgresql/promote"}`); err != nil || result.Changed != changed {
			t.Errorf("promoting: %+v, %v", result, err)
		}
	}
	if shard := shardOf(t, plain); shard.GetRole() != primary || shard.GetLag() != nil {
		t.Errorf("after promotion: %v", shard)
	}
	written := standby.Query("CREATE TABLE u (); SELECT pg_current_wal_insert_lsn()")
	_, err = act(t, super, `{"action": "postgresql/checkpoint"}`)
	if expect.OK(err); standby.Query("SELECT checkpoint_lsn >= '"+written+"' FROM pg_control_checkpoint()") != "t" {
		t.Error("there was no checkpoint")
	}
}

func TestAReplyPastTheLimitIsRefusedBeforeItIsRead(t *testing.T) {
	if _, err := readReply(bufio.NewReader(strings.NewReader("$9000000000000\r\n"))); !fault.Is(err, fault.LimitExceeded) {
		t.Errorf("got %v", err)
	}
}

func FuzzReadReply(f *testing.F) {
	for _, seed := range []string{"+OK\r\n", "-ERR no\r\n", "$3\r\na:1\r\n", "$-1\r\n", "$9223372036854775807\r\n", "\n", "HTTP/1.1 400\r\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, reply string) {
		if text, err := readReply(bufio.NewReader(strings.NewReader(reply))); err == nil && (len(text) > DatastoreReplyBytes || !strings.Contains(reply, text)) {
			t.Errorf("read %q", text)
		}
	})
}
