package host

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func shellArgs(text string) map[string]any { return map[string]any{"command": text} }

// startShell starts a command, and waits until it has run its first line.
func (s *server) startShell(name, text string) string {
	s.t.Helper()
	id := s.start(s.request("SHELL", shellArgs("touch /root/"+name+"\n"+text)))
	s.Await("test -e /root/" + name)
	return id
}

func (s *server) wantShellResult(id string, exitCode int32, output string) {
	s.t.Helper()
	job := s.wait(id)
	if result := job.GetResult(); result == nil || result.GetExitCode() != exitCode || result.GetOutput() != output {
		s.t.Errorf("the job is %s with the error %v and the result %v; want the exit code %d and the output %q",
			job.GetState(), job.GetError(), result, exitCode, output)
	}
}

func TestCommandsOutliveTheAgent(t *testing.T) {
	t.Parallel()
	// With this grace, a test in which the agent waits for its commands would not end in time.
	s := newServer(t, "shutdown-grace: 80s")
	on := func(t *testing.T) *server { return &server{Host: s.In(t), t: t, api: s.api} }

	t.Run("a job restarts the agent", func(t *testing.T) {
		s, before := on(t), mainPID(s.Host, "yak-agent")
		req := s.request("SHELL", shellArgs("echo before; systemctl restart yak-agent; echo after"))
		req.TimeoutSec = 60
		s.wantShellResult(s.start(req), 0, "before\nafter\n")
		awaitRestart(s.Host, "yak-agent", before)
	})
	t.Run("a job upgrades the agent's package", func(t *testing.T) {
		s, before := on(t), mainPID(s.Host, "yak-agent")
		id := s.start(s.request("SHELL", shellArgs("dpkg --install /root/yak-agent_*.deb >/dev/null; echo $?")))
		s.wantShellResult(id, 0, "0\n")
		awaitRestart(s.Host, "yak-agent", before)
	})
	t.Run("a stopping agent reconnects after it has left a job", func(t *testing.T) {
		s := on(t)
		// The function shell has no supervisor, so the agent waits for this query.
		query := s.request("QUERY", map[string]string{
			"sql": "SELECT * FROM shell('touch /root/querying; until test -e /root/go; do sleep 0.1; done', 120)",
		})
		query.Lane = "query"
		s.start(query)
		s.Await("test -e /root/querying")
		id := s.startShell("left", "until test -e /root/go; do sleep 0.1; done; echo whole")
		s.Run("systemctl restart --no-block yak-agent")
		s.Await("journalctl --unit yak-agent | grep 'left a command running.*" + id + "'")
		s.Run("systemctl kill --signal KILL yakgate; systemctl restart yakgate")
		s.Await(`journalctl --unit yak-agent | sed -n '/left a command running.*` + id + `/,$p' | grep msg=connected`)
		s.Run("sleep 1; touch /root/go") // The gateway sends the job again just after the agent has connected.
		s.wantShellResult(id, 0, "whole\n")
	})
	t.Run("a supervisor is killed before it starts its command", func(t *testing.T) {
		s := on(t)
		// A supervisor waits for its scope first, so it cannot go on while systemd is stopped.
		s.PauseSystemd()
		id := s.start(s.request("SHELL", shellArgs("touch /root/never")))
		s.Await("pkill --signal KILL yak-supervisor")
		s.ResumeSystemd()
		if job := s.wait(id); job.GetState() != apiv1.JobState_JOB_STATE_FAILED || job.GetResult().GetChanged() {
			t.Errorf("the job is %s, with the error %v", job.GetState(), job.GetError())
		}
		s.Run("test ! -e /root/never")
	})
	t.Run("a timeout reaches children that left the session", func(t *testing.T) {
		s := on(t)
		req := s.request("SHELL", shellArgs(`setsid -f sleep 7001; setsid -f sh -c 'trap "" TERM; sleep 7002'; sleep 7003`))
		req.TimeoutSec = 3
		if e := s.wait(s.start(req)).GetError(); e.GetCode() != agentv1.ErrorCode_ERR_TIMEOUT {
			t.Errorf("the job has the error %v", e)
		}
		if left, err := s.Try("pgrep --list-full --full '^sleep 700'"); err == nil {
			t.Errorf("these are still running:\n%s", left)
		}
		s.Await(`test -z "$(systemctl list-units --all --no-legend 'yak-job-*')"`)
	})
	t.Run("a daemon outlives its job, the job's timeout and the agent", func(t *testing.T) {
		s := on(t)
		req := s.request("SHELL", shellArgs(`(while sleep 0.1; do echo tick; echo >>/root/ticks; done) &`))
		req.TimeoutSec = 3
		job := s.wait(s.start(req))
		s.Run("systemctl kill --signal KILL yak-agent; systemctl restart yak-agent")
		s.Await(`test "$(wc -l </root/ticks)" -gt 40`)
		s.Run(fmt.Sprintf("systemctl stop 'yak-job-%s-*.scope'", job.GetId()))
		awaitPing(s.Host)
	})
	t.Run("the limits of the agent's unit hold for its jobs", func(t *testing.T) {
		s := on(t)
		limits := []string{"MemoryMax=1073741824", "IPAddressDeny=192.0.2.0/24", "DeviceAllow=/dev/null rw", "DevicePolicy=closed"}
		s.WriteFile("/run/systemd/system/yak-agent.service.d/limits.conf", "[Service]\n"+strings.Join(limits, "\n"))
		s.WriteFile("/run/systemd/system/yak-job-.scope.d/limits.conf", "[Scope]\nTasksMax=77\n")
		s.Run("systemctl daemon-reload")
		shown := s.job("SHELL", shellArgs(`systemctl show "yak-job-$YAKGATE_JOB_ID-$PPID.scope"`)).GetResult().GetOutput()
		for _, limit := range append(limits, "TasksMax=77") {
			if !strings.Contains(shown, "\n"+limit+"\n") {
				t.Errorf("the job's scope lacks %s", limit)
			}
		}
	})

	t.Run("an operator stops a job's scope", func(t *testing.T) {
		s := on(t)
		id := s.startShell("plain", "exec sleep 500")
		s.Run("systemctl stop 'yak-job-" + id + "-*.scope'")
		if job := s.wait(id); job.GetState() != apiv1.JobState_JOB_STATE_CANCELLED || job.GetError().GetDetails()["signal"] != "SIGTERM" {
			t.Errorf("the job is %s, with the error %v", job.GetState(), job.GetError())
		}
	})

	// A shutdown of the host lets a command finish, and tells one that needs longer than the grace to stop.
	s.Run("sed -i 's/^shutdown-grace: .*/shutdown-grace: 6s/' /etc/yak-agent/agent.yaml; systemctl reload yak-agent")
	long := s.request("SHELL", shellArgs(`trap "exit 0" TERM; touch /root/long; sleep 500 & wait`))
	long.Lane = "long"
	longID := s.start(long)
	s.Await("test -e /root/long")
	id := s.startShell("stopping", `until [ "$(systemctl is-system-running)" = stopping ]; do sleep 0.1; done
		sleep 1; echo finished; exit 4`)
	s.Reboot()
	s.wantShellResult(id, 4, "finished\n")
	if summary := s.wait(longID).GetResult().GetSummary(); !strings.Contains(summary, "told to stop when the host shut down") {
		t.Errorf("the summary of the job that the shutdown met is %q", summary)
	}
}

func TestEveryJobHasItsTrueResultThroughAHundredKillsAndRestarts(t *testing.T) {
	t.Parallel()
	const kills, lanes, lines, secret = 100, 3, 12, "correct-horse-battery"
	s := newServer(t, "")
	s.WriteFile("/etc/systemd/system/yak-agent.service.d/quick.conf", "[Service]\nRestartSec=0\n")
	s.Run("systemctl daemon-reload")
	random := rand.New(rand.NewPCG(18, 100))

	var ids []string
	enqueue := func() {
		n := len(ids)
		req := s.request("SHELL", map[string]any{
			"command": fmt.Sprintf(`echo %d >>/root/witness; for i in $(seq %d); do echo "%[1]d $i $KEY"; sleep 0.08; done; exit %[3]d`,
				n, lines, n%5),
			"secret_env": map[string]string{"KEY": secret},
		})
		req.Lane = fmt.Sprint(n % lanes)
		ids = append(ids, s.start(req))
	}
	// Only a stop that finds a supervisor counts. The others fall between two jobs, or just as one starts.
	ended, stops := 0, 0
	for inMidJob := 0; inMidJob < kills; stops++ {
		if stops > 5*kills {
			t.Fatalf("only %d of %d stops came in the middle of a job", inMidJob, stops)
		}
		for ended < len(ids) && s.getJob(ids[ended]).GetFinishedAt() != nil {
			ended++
		}
		for len(ids) < ended+2*lanes {
			enqueue()
		}
		// The result of this job shows that the agent is connected, and is starting the others.
		s.job("PING", struct{}{})
		time.Sleep(time.Duration(random.IntN(150)) * time.Millisecond)
		stop := "systemctl kill --kill-who main --signal KILL yak-agent"
		if stops%4 == 3 {
			stop = "systemctl restart yak-agent"
		}
		if s.Run("pgrep --count --full '^yak-supervisor' || true; "+stop) != "0" {
			inMidJob++
		}
	}
	t.Logf("%d jobs ran through %d stops", len(ids), stops)

	for n, id := range ids {
		var want strings.Builder
		for i := 1; i <= lines; i++ {
			fmt.Fprintf(&want, "%d %d ***\n", n, i)
		}
		s.wantShellResult(id, int32(n%5), want.String())
	}
	if starts, want := s.Run("sort -u /root/witness | wc -l; wc -l </root/witness"), fmt.Sprintf("%d\n%[1]d", len(ids)); starts != want {
		t.Errorf("the witness has these numbers of different and of all starts:\n%s\nwant %d", starts, len(ids))
	}
	if files, _ := s.Try("grep --recursive --files-with-matches --devices=skip " + secret + " /var/lib/yak* /var/log /run/log /run/yak* /run/systemd/transient /tmp /etc/yak* || true"); files != "" {
		t.Errorf("the secret is in:\n%s", files)
	}
	if journal := s.Run("journalctl --identifier systemd"); strings.Contains(journal, "Failed to start yak-job-") {
		t.Error("a job did not get its scope")
	}
	s.Await(`test -z "$(find /var/lib/yak-agent/running -mindepth 1; pgrep yak-supervisor)"`)
}

func (s *server) getJob(id string) *apiv1.Job {
	s.t.Helper()
	job, err := s.api.Jobs.GetJob(s.t.Context(), &apiv1.GetJobRequest{Id: id})
	if err != nil {
		s.t.Fatal(err)
	}
	return job
}
