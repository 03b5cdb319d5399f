package host

import (
	"fmt"
	"path"
	"strings"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/commandspec"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// serviceTest is one subtest's view of a host that several share.
type serviceTest struct{ *server }

// attempt runs a job that may fail. Each subtest has a lane of its own, so that it waits for no other's jobs.
func (s serviceTest) attempt(commandType string, args any) *apiv1.Job {
	s.t.Helper()
	req := s.request(commandType, args)
	req.Lane = path.Base(s.t.Name())
	return s.wait(s.start(req))
}

// unit installs a unit, whose lines are separated by " | ". systemd finds a new unit without a daemon-reload.
func (s serviceTest) unit(name, lines string) {
	s.t.Helper()
	s.WriteFile("/etc/systemd/system/"+name, strings.ReplaceAll(lines, " | ", "\n")+"\n")
}

func (s serviceTest) property(unit, name string) string {
	s.t.Helper()
	return s.Run("systemctl show --value --property " + name + " " + unit)
}

func (s serviceTest) awaitSubState(unit, state string) {
	s.t.Helper()
	testbed.Eventually(s.t, unit+" to be in "+state, func() bool { return s.property(unit, "SubState") == state })
}

func (s serviceTest) is(state string, units ...string) {
	s.t.Helper()
	for _, unit := range units {
		if got := s.property(unit, "ActiveState"); got != state {
			s.t.Errorf("%s is %s, and should be %s", unit, got, state)
		}
	}
}

// does runs a job that must succeed, and checks the result's states and actions, as in "stopped [start] running".
func (s serviceTest) does(commandType, service, want string) *apiv1.Job {
	s.t.Helper()
	job := s.attempt(commandType, commandspec.ServiceArgs{Service: service})
	data := job.GetResult().GetData().AsMap()
	got := fmt.Sprint(data["before"], " ", data["actions"], " ", data["after"])
	if job.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED || got != want || job.GetResult().GetChanged() == strings.Contains(want, "[]") {
		s.t.Fatalf("%s %s: want %q, got %q, %s, %v", commandType, service, want, got, job.GetState(), job.GetError())
	}
	return job
}

func (s serviceTest) fails(commandType, service string, says ...string) *apiv1.Job {
	s.t.Helper()
	job := s.attempt(commandType, commandspec.ServiceArgs{Service: service})
	for _, words := range says {
		if job.GetState() != apiv1.JobState_JOB_STATE_FAILED || !strings.Contains(job.GetError().GetMessage(), words) {
			s.t.Errorf("%s %s: want a failure with %q, got %s, %v", commandType, service, words, job.GetState(), job.GetError())
		}
	}
	return job
}

// isForbidden checks a refusal with a dry run, so that a mistake cannot shut the host down.
func (s serviceTest) isForbidden(commandType, service, says string) {
	s.t.Helper()
	job := s.attempt(commandType, commandspec.ServiceArgs{Service: service, DryRun: true})
	if job.GetError().GetCode() != agentv1.ErrorCode_ERR_FORBIDDEN || !strings.Contains(job.GetError().GetMessage(), says) {
		s.t.Errorf("%s %s: want ERR_FORBIDDEN with %q, got %s, %v", commandType, service, says, job.GetState(), job.GetError())
	}
}

func (s serviceTest) awaitHeartbeat(service string, want agentv1.ServiceState) {
	s.t.Helper()
	testbed.Eventually(s.t, "a heartbeat with "+service+" as "+want.String(), func() bool {
		agent, err := s.api.Fleet.GetAgent(s.t.Context(), &apiv1.GetAgentRequest{Name: "web-1"})
		return err == nil && agent.GetServiceStates()[service] == want
	})
}

const (
	startService   = commandspec.ServiceStart
	stopService    = commandspec.ServiceStop
	restartService = commandspec.ServiceRestart
	reloadService  = commandspec.ServiceReload

	sleepingService = "[Service] | ExecStart=/bin/sleep infinity"
)

func TestServicesUnderSystemd(t *testing.T) {
	t.Parallel()
	shared := newServer(t, `allow-service: ["app-*", "worker@*", app-tick.timer, "yak-*", "systemd-*", "debug-*", reboot.target]
services: {redis: {unit: cache}, ols: {unit: unwell, status: ["false"]}}`)
	shared.WriteFile("/etc/systemd/system/yak-agent.service.d/quick.conf", "[Service]\nRestartSec=100ms\n")
	shared.Run("systemctl daemon-reload")
	run := func(name string, test func(serviceTest)) {
		t.Run(name, func(t *testing.T) { test(serviceTest{&server{Host: shared.In(t), t: t, api: shared.api}}) })
	}
	// These mostly wait, and share no unit. t.Parallel would run only as many at a time as there are processors.
	var together sync.WaitGroup
	for name, test := range map[string]func(serviceTest){
		"PHP-FPM is controlled and reported":            controlsPHPFPM,
		"a restart brings dependent units back":         restartsDependentUnits,
		"looking at Docker does not start it":           leavesDockerStopped,
		"a stop ends a start and a crash loop":          stopsRestlessUnits,
		"a stop ends a unit that only systemd calls up": stopsAnUnwellUnit,
		"the start limit does not keep a unit down":     passesTheStartLimit,
		"MariaDB stays up through a typo":               keepsMariaDBUp,
		"an allowed unit is controlled":                 controlsAllowedUnits,
		"a unit that is not allowed is left alone":      refusesOtherUnits,
		"a socket is stopped and started with its unit": controlsSockets,
		"a skipped task is no success":                  reportsSkippedTasks,
	} {
		together.Go(func() { run(name, test) })
	}
	together.Wait()
	// The first of these needs its units to fail within 2 s, and the others kill the agent.
	run("a unit that cannot run says why", explainsFailedStarts)
	run("a oneshot unit runs once for each job", runsOneshotUnitsOnce)
	run("a change goes on through a crash of the agent", survivesAgentCrash)
}

func controlsPHPFPM(s serviceTest) {
	s.does(startService, "php-fpm", "stopped [start] running")
	s.awaitHeartbeat("php-fpm", agentv1.ServiceState_SERVICE_STATE_RUNNING)
	s.does(reloadService, "php8.2-fpm", "running [reload] running")
	// The unit's own name leads to the same service, and so to the test of its configuration.
	s.Run("echo 'nonsense = on' >/etc/php/8.2/fpm/pool.d/zz.conf")
	s.fails(restartService, "php8.2-fpm.service", "fails its test", "nonsense")
	s.Run("rm /etc/php/8.2/fpm/pool.d/zz.conf")
	s.does(restartService, "php-fpm", "running [stop start] running")
	s.does(stopService, "php-fpm", "running [stop] stopped")
	s.awaitHeartbeat("php-fpm", agentv1.ServiceState_SERVICE_STATE_STOPPED)
}

func restartsDependentUnits(s serviceTest) {
	dependents := map[string]string{
		"requires": "Requires=nginx.service", "bound": "BindsTo=nginx.service", "part": "PartOf=nginx.service",
		"indirect": "Requires=part.service", "follower": "StopPropagatedFrom=nginx.service", "idle": "Requires=nginx.service",
	}
	for name, dependency := range dependents {
		s.unit(name+".service", "[Unit] | After=nginx.service | "+dependency+" | "+sleepingService+" | ExecStartPre=test ! -e /run/"+name+".broken")
	}
	s.Run("systemctl start nginx requires bound part indirect follower")
	before := s.property("nginx", "MainPID")
	s.does(restartService, "nginx", "running [stop start] running")
	s.is("active", "nginx", "requires", "bound", "part", "indirect", "follower")
	s.is("inactive", "idle")
	if s.property("nginx", "MainPID") == before {
		s.t.Error("nginx has kept its process")
	}
	s.Run("touch /run/bound.broken")
	s.fails(restartService, "nginx", "nginx was restarted", "bound.service")
	s.is("active", "nginx", "requires", "part", "indirect", "follower")
	if job := s.does(stopService, "nginx", "running [stop] stopped"); !strings.Contains(job.GetResult().GetOutput(), "requires.service") {
		s.t.Errorf("the stop does not name the units that it took along: %q", job.GetResult().GetOutput())
	}
}

func leavesDockerStopped(s serviceTest) {
	s.does(startService, "docker", "stopped [start] running")
	s.awaitHeartbeat("docker", agentv1.ServiceState_SERVICE_STATE_RUNNING)
	s.job(commandspec.Query, map[string]string{"sql": "SELECT * FROM containers"})

	// This leaves docker.socket listening.
	s.Run("systemctl stop docker.service")
	started := s.property("docker", "InactiveExitTimestampMonotonic")
	s.job(commandspec.Query, map[string]string{"sql": "SELECT * FROM services"})
	for commandType, args := range map[string]any{
		commandspec.Query:        map[string]string{"sql": "SELECT * FROM containers"},
		commandspec.DockerDeploy: commandspec.DockerDeployArgs{Name: "a", Image: "b", DryRun: true},
	} {
		if job := s.attempt(commandType, args); !strings.Contains(job.GetError().GetMessage(), "is stopped") {
			s.t.Errorf("%s gave %s, %v", commandType, job.GetState(), job.GetError())
		}
	}
	s.Run("yak-agent doctor --config /etc/yak-agent/agent.yaml")
	if s.property("docker", "InactiveExitTimestampMonotonic") != started {
		s.t.Fatal("Docker was started again")
	}
	s.awaitHeartbeat("docker", agentv1.ServiceState_SERVICE_STATE_STOPPED)
	s.is("inactive", "docker")

	s.does(stopService, "docker", "stopped [stop] stopped")
	s.does(startService, "docker", "stopped [start] running")
	s.does(stopService, "docker", "running [stop] stopped")
	s.Run("if docker info; then exit 1; fi")
	s.is("inactive", "docker", "docker.socket")
	s.does(stopService, "docker", "stopped [] stopped")
}

func stopsRestlessUnits(s serviceTest) {
	s.unit("cache.service", "[Service] | Type=notify | TimeoutStartSec=1h | ExecStart=/bin/sleep infinity")
	s.unit("app-waiting.service", "[Unit] | After=cache.service | "+sleepingService)
	s.Run("systemctl daemon-reload; systemctl start --no-block cache app-waiting")
	s.awaitSubState("cache", "start")
	defer s.Try("systemctl stop cache") //nolint:errcheck // it is stopped already, unless the test has failed
	s.does(stopService, "redis", "starting [stop] stopped")
	s.is("inactive", "cache")
	s.Run("systemctl stop app-waiting; systemctl start --no-block cache app-waiting")
	s.does(stopService, "app-waiting", "starting [stop] stopped")
	s.Run("systemctl stop cache")
	s.is("inactive", "app-waiting")

	s.unit("cache.service", "[Service] | Restart=always | RestartSec=1h | ExecStart=/bin/sh -c 'test -e /run/mended && sleep infinity'")
	s.Run("systemctl daemon-reload; systemctl start cache")
	s.awaitSubState("cache", "auto-restart")
	s.does(stopService, "redis", "starting [stop] stopped")
	if state := s.property("cache", "SubState"); state == "auto-restart" {
		s.t.Error("the unit is still waiting to start again")
	}
	// A start does not wait for the end of RestartSec.
	s.Run("systemctl start cache")
	s.awaitSubState("cache", "auto-restart")
	s.Run("touch /run/mended")
	s.does(startService, "redis", "starting [start] running")
}

// The status command stands for the second look at a crash-looping unit, which was up at the first look.
func stopsAnUnwellUnit(s serviceTest) {
	s.unit("unwell.service", sleepingService)
	s.Run("systemctl start unwell")
	s.does(stopService, "ols", "stopped [stop] stopped")
	s.is("inactive", "unwell")
}

func passesTheStartLimit(s serviceTest) {
	s.WriteFile("/etc/systemd/system/apache2.service.d/limit.conf", "[Unit]\nStartLimitIntervalSec=1h\nStartLimitBurst=1\n")
	s.Run(`echo 'Listen 8080' >/etc/apache2/ports.conf
		systemctl daemon-reload
		systemctl enable --now apache2
		if systemctl restart apache2; then exit 1; fi`)
	s.does(startService, "apache", "stopped [start] running")
	s.does(restartService, "apache", "running [stop start] running")
}

func keepsMariaDBUp(s serviceTest) {
	s.does(startService, "mysql", "stopped [start] running")
	before := s.property("mariadb", "MainPID")
	for setting, says := range map[string]string{
		"datadir = /var/lib/mysq": "does not exist", "default_storage_engine = InoDB": "InnoDB",
		"max_conections = 5": "max_conections", "innodb_buffer_pool_size = 8Q": "8Q",
	} {
		s.WriteFile("/etc/mysql/mariadb.conf.d/99-test.cnf", "[mysqld]\n"+setting+"\n")
		s.fails(restartService, "mariadb", "fails its test", says)
		if s.property("mariadb", "MainPID") != before {
			s.t.Fatalf("MariaDB did not stay up with %s", setting)
		}
	}
	s.WriteFile("/etc/mysql/mariadb.conf.d/99-test.cnf", "[mysqld]\nmax_connections = 17\n")
	s.does(restartService, "mysql", "running [stop start] running")
	if got := s.Run("mariadb -Ne 'SELECT @@max_connections'"); got != "17" {
		s.t.Errorf("max_connections is %s", got)
	}
	s.does(stopService, "mysql", "running [stop] stopped")
}

func controlsAllowedUnits(s serviceTest) {
	s.unit("worker@.service", sleepingService+" | ExecReload=touch /run/reloaded-%i")
	s.fails(reloadService, "worker@Mail", "is not running")
	s.attempt(startService, commandspec.ServiceArgs{Service: "worker@Mail", DryRun: true})
	s.does(startService, "worker@Mail", "stopped [start] running")
	s.does(startService, "worker@Mail.service", "running [] running")
	s.does(reloadService, "worker@Mail", "running [reload] running")
	s.Run("test -e /run/reloaded-Mail")
	s.does(restartService, "worker@Mail", "running [stop start] running")
	s.does(stopService, "worker@Mail", "running [stop] stopped")
	s.does(stopService, "worker@Mail", "stopped [] stopped")

	s.unit("app-tick.service", "[Service] | Type=oneshot | ExecStart=true")
	s.unit("app-tick.timer", "[Timer] | OnActiveSec=1h")
	s.does(startService, "app-tick.timer", "stopped [start] running")
	s.does(stopService, "app-tick", "stopped [] stopped")
	s.is("active", "app-tick.timer")
	s.fails(reloadService, "app-tick.timer", "cannot reload", "SERVICE_RESTART")
}

func refusesOtherUnits(s serviceTest) {
	s.unit("private.service", sleepingService)
	s.Run("ln -s private.service /etc/systemd/system/app-alias.service")
	s.unit("app-other.timer", "[Timer] | OnActiveSec=1h | Unit=private.service")
	s.isForbidden(startService, "private", "--allow-service")
	s.isForbidden(startService, "app-alias", "private.service")
	s.isForbidden(startService, "app-other.timer", "--allow-service")
	s.isForbidden(startService, "debug-shell", "in full")
	for _, unit := range []string{"reboot.target", "systemd-reboot", "systemd-poweroff", "systemd-halt", "systemd-kexec"} {
		s.isForbidden(startService, unit, "whole host")
	}
	s.isForbidden(stopService, "yak-agent", "this agent")
	s.isForbidden(restartService, "yak-agent", "this agent")
	s.does(startService, "yak-agent", "running [] running")
	s.unit("app-vpn.service", "[Unit] | PropagatesStopTo=yak-agent.service | "+sleepingService)
	s.Run("systemctl start app-vpn")
	s.isForbidden(stopService, "app-vpn", "this agent")
}

func explainsFailedStarts(s serviceTest) {
	s.fails(startService, "app-absent", "has no unit")
	s.fails(stopService, "app-absent", "has no unit")
	s.unit("app-dies.service", "[Service] | ExecStart=/bin/sh -c 'echo no database; sleep 0.2; exit 3'")
	s.fails(startService, "app-dies", "did not stay up", "no database")
	s.unit("app-loops.service", "[Service] | Restart=always | ExecStart=/bin/sh -c 'echo no queue; sleep 0.5; exit 3'")
	s.fails(startService, "app-loops", "did not stay up", "no queue")
	s.Run("systemctl stop app-loops")
	s.unit("app-fails.service", "[Service] | Type=notify | ExecStart=/bin/sh -c 'echo no licence; sleep 0.2; exit 3'")
	s.fails(startService, "app-fails", "could not be started", "no licence")
	s.unit("app-unmet.service", "[Unit] | ConditionPathExists=/absent | "+sleepingService)
	s.fails(startService, "app-unmet", "ConditionPathExists")
	s.unit("app-invalid.service", "[Service] | Type=simple")
	s.fails(startService, "app-invalid", "bad unit file setting")

	s.unit("app-fragile.service", sleepingService+" | ExecReload=kill -HUP $MAINPID")
	s.Run("systemctl start app-fragile")
	s.fails(reloadService, "app-fragile", "app-fragile.service")

	s.WriteFile("/lib/systemd/system/app-masked.service", "[Service]\nExecStart=/bin/sleep infinity\n")
	s.Run("systemctl start app-masked; systemctl mask app-masked")
	s.fails(restartService, "app-masked", "systemctl unmask")
	s.does(stopService, "app-masked", "running [stop] stopped")
	s.fails(startService, "app-masked", "systemctl unmask")
}

func controlsSockets(s serviceTest) {
	s.unit("app-web.service", sleepingService)
	s.unit("app-web.socket", "[Socket] | ListenStream=/run/app-web.sock | [Install] | WantedBy=sockets.target")
	s.Run("systemctl enable --now app-web.socket; systemctl start app-web")
	s.does(stopService, "app-web", "running [stop] stopped")
	s.is("inactive", "app-web", "app-web.socket")
	s.does(startService, "app-web", "stopped [start] running")
	s.is("active", "app-web", "app-web.socket")
}

func reportsSkippedTasks(s serviceTest) {
	const task = "[Service] | Type=oneshot | ExecStart=true"
	s.unit("app-unready.service", "[Unit] | ConditionPathExists=/run/ready | "+task)
	s.unit("app-unwilling.service", task+" | ExecCondition=test -e /run/ready")
	s.unit("app-quiet.service", task+" | LogLevelMax=err")
	for _, unit := range []string{"app-unready", "app-unwilling"} {
		s.fails(startService, unit, "one of its conditions is not met")
	}
	s.Run("touch /run/ready")
	for _, unit := range []string{"app-unready", "app-unwilling", "app-quiet"} {
		s.does(startService, unit, "stopped [start] stopped")
	}
}

func runsOneshotUnitsOnce(s serviceTest) {
	s.unit("app-migrate.service", "[Service] | Type=oneshot | "+
		"ExecStart=/bin/sh -c 'echo run >>/run/runs; echo migrating; while [ -e /run/hold ]; do sleep 0.1; done; sleep 0.2; test ! -e /run/fail'")
	awaitRuns := func(want string) {
		s.t.Helper()
		testbed.Eventually(s.t, want+" runs", func() bool { return s.Run("wc -l </run/runs") == want })
	}
	if job := s.does(startService, "app-migrate", "stopped [start] stopped"); !strings.Contains(job.GetResult().GetOutput(), "migrating") {
		s.t.Errorf("the output is %q", job.GetResult().GetOutput())
	}
	s.Run("touch /run/fail")
	s.fails(restartService, "app-migrate", "migrating")
	s.Run("rm /run/fail; touch /run/hold")

	// The run ends while the agent is down. The job resumes, and must not run the unit again.
	id := s.start(s.request(startService, commandspec.ServiceArgs{Service: "app-migrate"}))
	awaitRuns("3")
	s.Run("systemctl kill --kill-who=main --signal=STOP yak-agent; rm /run/hold")
	s.awaitSubState("app-migrate", "dead")
	s.Run("systemctl kill --kill-who=main --signal=KILL yak-agent")
	if job := s.wait(id); job.GetState() != apiv1.JobState_JOB_STATE_UNKNOWN || !strings.Contains(job.GetError().GetMessage(), "may have run") {
		s.t.Errorf("the resumed job gave %s, %v", job.GetState(), job.GetError())
	}
	awaitRuns("3")
}

func survivesAgentCrash(s serviceTest) {
	const held = "/bin/sh -c 'while [ -e /run/held ]; do sleep 0.1; done'"
	s.unit("app-slow.service", sleepingService+" | ExecStop="+held)
	s.unit("app-client.service", "[Unit] | Requires=app-slow.service | After=app-slow.service | "+sleepingService)
	s.unit("app-task.service", "[Service] | Type=oneshot | ExecStart=/bin/sh -c 'echo run >>/run/tasks' | ExecStart="+held)
	s.unit("app-late.service", sleepingService+" | ExecStartPre="+held)
	s.Run("systemctl start app-client; touch /run/held")
	begin := func(commandType, unit, subState string) string {
		req := s.request(commandType, commandspec.ServiceArgs{Service: unit})
		req.Lane = unit
		id := s.start(req)
		s.awaitSubState(unit, subState)
		return id
	}
	task := begin(startService, "app-task", "start")
	want := map[string]apiv1.JobState{
		begin(restartService, "app-slow", "stop"): apiv1.JobState_JOB_STATE_UNKNOWN,
		task: apiv1.JobState_JOB_STATE_SUCCEEDED,
		begin(startService, "app-late", "start-pre"): apiv1.JobState_JOB_STATE_SUCCEEDED,
	}
	s.Run("systemctl kill --kill-who=main --signal=KILL yak-agent")
	testbed.Eventually(s.t, "the task's job to resume", func() bool {
		output, _ := s.Try(cli("job logs " + task))
		return strings.Contains(output, "resumed job waits")
	})
	s.Run("rm /run/held")
	for id, state := range want {
		if job := s.wait(id); job.GetState() != state {
			s.t.Errorf("%s %v is %s: %v", job.GetType(), job.GetArgs(), job.GetState(), job.GetError())
		}
	}
	s.awaitSubState("app-client", "running")
	s.is("active", "app-slow", "app-late")
	if runs := s.Run("wc -l </run/tasks"); runs != "1" {
		s.t.Errorf("the task ran %s times", runs)
	}
}
