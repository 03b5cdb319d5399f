package host

import (
	"slices"
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The cases share one host, and run in order.
func TestAnAgentsSettingsAndUsersOnARealHost(t *testing.T) {
	t.Parallel()
	shared := newServer(t, "", "nginx")
	shared.Run("cp /etc/yak-agent/agent.yaml /root/agent.yaml")
	for _, c := range []struct {
		name string
		test func(*testing.T, *server)
	}{
		{"a reload applies the file", reloadAppliesTheFile},
		{"a wrong file fails the reload", wrongFileFailsTheReload},
		{"a job can reload", jobCanReload},
		{"old and new site commands take turns", oldAndNewSiteCommandsTakeTurns},
		{"users come from a directory", usersComeFromADirectory},
		{"another name is reported", anotherNameIsReported},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := *shared
			s.Host, s.t = shared.In(t), t
			s.writeAgentSettings("")
			c.test(t, &s)
		})
	}
}

// writeAgentSettings makes the agent's file the one of the set-up, with more lines.
func (s *server) writeAgentSettings(lines string) {
	s.WriteFile("/root/more.yaml", lines+"\n")
	s.Run("cat /root/agent.yaml /root/more.yaml >/etc/yak-agent/agent.yaml")
}

func reloadAppliesTheFile(t *testing.T, s *server) {
	const hellos = "journalctl --unit yak-agent | grep --count msg=connected"
	pid, connections := mainPID(s.Host, "yak-agent"), s.Run(hellos)
	running := s.start(s.request("SHELL", map[string]string{"command": "touch /root/begun; until [ -e /root/go ]; do sleep 0.1; done; echo whole"}))
	s.Await("test -e /root/begun")
	s.Run("mkdir /srv/scripts; printf '#!/bin/sh\\necho hello\\n' >/srv/scripts/hello; sed 's/$/\\r/' /srv/scripts/hello >/srv/scripts/crlf; chmod +x /srv/scripts/*")

	s.writeAgentSettings("deny: [SHELL]\nscripts_dir: /srv/scripts")
	s.Run("rm /etc/yak-agent/token; systemctl reload yak-agent; touch /root/go")
	if job := s.wait(running); job.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED || job.GetResult().GetOutput() != "whole\n" {
		t.Errorf("the running job: %v", job)
	}
	agent, err := s.api.Fleet.GetAgent(t.Context(), &apiv1.GetAgentRequest{Name: "web-1"})
	if err != nil || slices.Contains(agent.GetAllowedCommands(), "SHELL") {
		t.Errorf("the gateway has the allowlist %v, %v", agent.GetAllowedCommands(), err)
	}
	s.job("SCRIPT_RUN", map[string]string{"name": "hello"})
	if job := s.attempt("SCRIPT_RUN", map[string]string{"name": "crlf"}); !strings.Contains(job.GetError().GetMessage(), "line ends") {
		t.Errorf("a script with CRLF: %v", job)
	}
	if mainPID(s.Host, "yak-agent") != pid || s.Run(hellos) != connections {
		t.Error("the agent has restarted or connected again")
	}

	s.writeAgentSettings("")
	s.Run("kill -HUP " + pid)
	s.Await(cli("exec --to web-1 -- true"))
}

func wrongFileFailsTheReload(t *testing.T, s *server) {
	pid := mainPID(s.Host, "yak-agent")
	for lines, reason := range map[string]string{
		"alow-service: [cron]":          `unknown key "alow-service"`,
		"sites: {sites_dir: not/there}": "sites_dir",
	} {
		s.writeAgentSettings("deny: [SHELL]\n" + lines)
		if output, err := s.Try("systemctl reload yak-agent"); err == nil {
			t.Errorf("%s: the reload has succeeded: %s", lines, output)
		}
		s.Await("systemctl status yak-agent --full | grep 'keeps its old settings.*" + reason + "'")
		s.Await("journalctl --unit yak-agent --output cat | grep 'keeps its old settings.*" + reason + "'")
	}
	s.Run("sed 's|^state-dir: .*|state-dir: /srv/state|' /root/agent.yaml >/etc/yak-agent/agent.yaml")
	if output, err := s.Try("yak-agent reload"); err == nil || !strings.Contains(output, "state-dir: cannot change") {
		t.Errorf("got %q, %v", output, err)
	}
	s.job("SHELL", map[string]string{"command": "true"})
	if s.Run("systemctl is-active yak-agent") != "active" || mainPID(s.Host, "yak-agent") != pid {
		t.Error("the agent has not kept running")
	}
	if output, err := s.Try("runuser -u nobody yak-agent reload"); err == nil || !strings.Contains(output, "permission denied") {
		t.Errorf("another user: got %q, %v", output, err)
	}
}

func jobCanReload(t *testing.T, s *server) {
	s.writeAgentSettings("folders: {agent: {dir: /etc/yak-agent, reload: [systemctl, reload, yak-agent]}}")
	if job := s.job("SHELL", map[string]string{"command": "systemctl reload yak-agent && echo after"}); job.GetResult().GetOutput() != "after\n" {
		t.Errorf("got %v", job)
	}
	// A roll-out of the agent's own file is undone if the agent refuses it.
	good := s.Run("cat /etc/yak-agent/agent.yaml")
	job := s.attempt("CONFIG_APPLY", map[string]string{"path": "agent/agent.yaml", "content": good + "\nnonsense: 1\n"})
	if job.GetState() != apiv1.JobState_JOB_STATE_FAILED || s.Run("cat /etc/yak-agent/agent.yaml") != good {
		t.Errorf("a wrong file: %v", job)
	}
	s.job("CONFIG_APPLY", map[string]string{"path": "agent/agent.yaml", "content": good + "\nscripts_dir: /srv/scripts\n"})
	s.Await(cli("run SCRIPT_RUN --to web-1 --args '{\"name\": \"hello\"}'"))
}

func oldAndNewSiteCommandsTakeTurns(t *testing.T, s *server) {
	s.WriteFile("/root/slow-reload", "#!/bin/sh\ntouch /root/reloading\nuntil [ -e /root/proceed ]; do sleep 0.1; done\nsystemctl reload nginx\n")
	s.writeAgentSettings("services: {nginx: {reload: [/root/slow-reload]}}")
	s.Run("chmod +x /root/slow-reload; systemctl reload yak-agent")
	first := s.start(s.request("SITE_CREATE", map[string]string{"domain": "old.test"}))
	s.Await("test -e /root/reloading")

	s.writeAgentSettings("")
	s.Run("systemctl reload yak-agent")
	request := s.request("SITE_CREATE", map[string]string{"domain": "new.test"})
	request.Lane = "other"
	second := s.start(request)
	s.Await(cli("job get " + second + " --json | grep JOB_STATE_ACCEPTED"))
	s.job("PING", struct{}{})
	s.Run("touch /root/proceed")
	older, newer := s.wait(first), s.wait(second)
	if older.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED || newer.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED {
		t.Fatalf("got %v\nand %v", older, newer)
	}
	if described := s.Run(cli("agent get web-1 --json")); !strings.Contains(described, "old.test") || !strings.Contains(described, "new.test") {
		t.Errorf("the gateway does not know both sites: %s", described)
	}
}

func usersComeFromADirectory(t *testing.T, s *server) {
	s.Run(`useradd --groups adm local
		echo 'ada:x:70001:70001:Ada:/srv/ada:/bin/sh' >/var/lib/extrausers/passwd
		printf 'ada:x:70001:\nproject:x:70002:ada,local\n' >/var/lib/extrausers/group
		sed -i -E 's/^(passwd|group):.*/& extrausers/' /etc/nsswitch.conf
		usermod --append --groups www-data ada || gpasswd --add ada www-data
		install -d -o ada /srv/ada`)
	for _, user := range []string{"ada", "70001", "local"} {
		const sorted = ` | tr ' ' '\n' | sort`
		want := s.Run("id -un " + user + "; id -Gn " + user + sorted)
		job := s.attempt("SHELL", map[string]string{"command": "id -un; id -Gn" + sorted, "user": user})
		if got := strings.TrimSpace(job.GetResult().GetOutput()); got != want || !strings.Contains(got, "project") {
			t.Errorf("%s: got %q, %v, want %q", user, got, job.GetError(), want)
		}
	}
	job := s.attempt("SHELL", map[string]string{"command": `print "$ENV{HOME}"`, "interpreter": "perl", "user": "ada"})
	if job.GetResult().GetOutput() != "/srv/ada" {
		t.Errorf("got %v", job)
	}
	s.Run("systemd-run --uid ada --property Type=exec sleep infinity")
	if rows := s.Run(cli(`query --to web-1 "select user from processes where uid = 70001"`)); !strings.Contains(rows, "ada") {
		t.Errorf("the table of processes has %q", rows)
	}
}

func anotherNameIsReported(t *testing.T, s *server) {
	restart := func() string {
		s.Run("systemctl restart yak-agent")
		log := "journalctl _SYSTEMD_INVOCATION_ID=" + s.Run("systemctl show --property InvocationID --value yak-agent")
		s.Await(log + " | grep msg=connected")
		return s.Run(log)
	}
	s.Run(cli("agent rename web-1 shop"))
	if log := restart(); strings.Contains(log, "ignored") {
		t.Errorf("an agent that an operator renamed complains:\n%s", log)
	}
	s.Run("sed -i 's/^name: web-1/name: web-2/' /etc/yak-agent/agent.yaml")
	log := restart()
	_, advice, found := strings.Cut(log, "`yakgate agent rename")
	if !found || !strings.Contains(log, "name=shop") {
		t.Fatalf("the agent does not say that it ignores the name:\n%s", log)
	}
	advice, _, _ = strings.Cut(advice, "`")
	s.Run(cli("agent rename" + advice))
	s.Run(cli("run PING --to web-2"))
}
