package host

import (
	"regexp"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/testhost"
)

var units = []string{"yakgate", "yak-agent"}

func TestInstallingStartsNothingAndStartingWaitsUntilReady(t *testing.T) {
	t.Parallel()
	h := testhost.Boot(t)
	for _, unit := range units {
		install(h, current(t, unit))
		if state, _ := h.Try("systemctl is-active " + unit + " || systemctl is-enabled " + unit); state != "inactive\ndisabled" {
			t.Errorf("%s is %q after it was installed", unit, state)
		}
	}
	h.Run("systemctl start yakgate; curl --fail --silent http://127.0.0.1:7445/readyz; " + cli("token create >/etc/yak-agent/token"))

	// The agent's settings name no gateway yet, so its start must be reported as a failure.
	if output, err := h.Try("systemctl start yak-agent"); err == nil {
		t.Errorf("an agent that cannot run was reported as started: %s", output)
	}
	// Once they are put right, it comes up with no further help.
	h.Run(`printf 'gateway: localhost:7443\nname: web-1\n' >>/etc/yak-agent/agent.yaml`)
	awaitPing(h)

	// The agent is ready without a gateway, so that the host's boot never waits for one.
	h.Run("systemctl stop yakgate; systemctl restart yak-agent; systemctl is-active yak-agent")
}

func TestACrashedProgramIsStartedAgain(t *testing.T) {
	t.Parallel()
	h := followInstallGuide(t, current)
	for _, unit := range units {
		// The Go runtime treats this signal as it does a panic.
		before := mainPID(h, unit)
		h.Run("kill -QUIT " + before)
		awaitRestart(h, unit, before)
		awaitPing(h)
	}
}

// AGENT_UPDATE replaces only the binary, so an agent can run for years under the unit of the first release.
func TestACrashedAgentIsStartedAgainUnderTheOldUnit(t *testing.T) {
	t.Parallel()
	h := followInstallGuide(t, released)
	h.Run("dpkg-deb --extract " + h.CopyIn(current(t, "yak-agent")) + ` /root/new
		mv /root/new/usr/bin/yak-agent /usr/bin/yak-agent
		systemctl restart yak-agent`)
	awaitPing(h)
	before := mainPID(h, "yak-agent")
	h.Run("prlimit --core=unlimited --pid " + before + "; kill -QUIT " + before)
	awaitRestart(h, "yak-agent", before)
	awaitPing(h)
	// A core file would hold the agent's keys and its jobs' secrets.
	if journal := h.Run("journalctl --unit yak-agent --identifier systemd"); !strings.Contains(journal, "code=killed, status=6/ABRT") {
		t.Errorf("the crash did not end in a signal with no core dump:\n%s", journal)
	}
}

func TestBothProgramsComeBackAfterAReboot(t *testing.T) {
	t.Parallel()
	h := followInstallGuide(t, current)
	job := h.Run(cli("exec --to web-1 --key before --detach -- echo kept"))
	h.Run(cli("job wait " + job))
	h.Reboot()
	awaitPing(h)
	if output := h.Run(cli("job logs " + job)); output != "kept" {
		t.Errorf("the job's output is %q after the reboot", output)
	}
}

func TestAnUpgradeFromTheFirstReleaseKeepsEverything(t *testing.T) {
	t.Parallel()
	h := followInstallGuide(t, released)
	const once = `run SHELL --to web-1 --key once --args '{"command": "echo ran >>/root/witness"}'`
	h.Run(cli(once))
	for _, unit := range units {
		before := mainPID(h, unit)
		install(h, current(t, unit))
		awaitRestart(h, unit, before)
	}
	h.Await(cli("agent get web-1 | grep " + version))
	h.Run(cli(once))
	if witness := h.Run("cat /root/witness"); witness != "ran" {
		t.Errorf("the witness has %q", witness)
	}
}

func TestAMaskedUnitStopsNeitherAnUpgradeNorARemoval(t *testing.T) {
	t.Parallel()
	h := followInstallGuide(t, current)
	for _, unit := range units {
		// The unit is masked while it runs, and again tried once it has stopped.
		h.Run("systemctl mask " + unit)
		install(h, current(t, unit))
		h.Run("systemctl stop " + unit)
		install(h, current(t, unit))
		if state, _ := h.Try("systemctl is-active " + unit); state == "active" {
			t.Errorf("the upgrade has started %s, which is masked", unit)
		}
		h.Run("dpkg --remove " + unit)
	}
}

func TestRemovalStopsTheProgramsAndKeepsTheirData(t *testing.T) {
	t.Parallel()
	h := followInstallGuide(t, current)
	h.Run("dpkg --remove yak-agent yakgate")
	h.Await("! pgrep --exact 'yakgate|yak-agent'")
	if left := h.Run("systemctl list-units --all --no-legend 'yak*'; find /etc/systemd -name 'yak*'"); left != "" {
		t.Errorf("systemd still has the units:\n%s", left)
	}
	for _, unit := range units {
		install(h, current(t, unit))
	}
	h.Run("systemctl enable --now yakgate yak-agent")
	awaitPing(h) // the token is used up, so this works only with the agent's own keys
}

func TestTheGatewayMayOpenManyFilesAndCommandsGetTheUsualLimit(t *testing.T) {
	t.Parallel()
	h := followInstallGuide(t, current)
	// A container may allow fewer files than the unit asks for. The gateway then gets as many as it can.
	limit := func(pid string) string {
		return regexp.MustCompile(`Max open files +\d+ +(\d+)`).FindStringSubmatch(h.Run("cat /proc/" + pid + "/limits"))[1]
	}
	if got, most := limit(mainPID(h, "yakgate")), limit("1"); got != most && got != "1048576" {
		t.Errorf("the gateway may open %s files, and systemd %s", got, most)
	}
	// Programs that use select() fail on a descriptor above 1023.
	if got := h.Run(cli("exec --to web-1 -- ulimit -n")); got != "1024" {
		t.Errorf("a command may open %s files", got)
	}
}

func TestTheAuditFolderCanBeOutsideTheStateFolder(t *testing.T) {
	t.Parallel()
	h := testhost.Boot(t)
	install(h, current(t, "yakgate"))
	h.Run(`install -d -o yakgate /srv/audit; echo 'audit-dir: /srv/audit' >>/etc/yakgate/yakgate.yaml`)
	h.Run("systemctl start yakgate")
	h.Await(cli("token create"))
	h.Run(cli("audit export --out /root/export"))
	h.Await(`[ -n "$(find /srv/audit -type f -size +0)" ]`)
}

func TestAnAgentInAHostReachesAGatewayOutsideIt(t *testing.T) {
	t.Parallel()
	h := testhost.Boot(t)
	g := harness.Start(t)
	h.Expose(g.AgentAddr)
	install(h, current(t, "yak-agent"))
	h.Run("echo " + g.Token() + " >/etc/yak-agent/token; echo 'gateway: " + g.AgentAddr + "' >>/etc/yak-agent/agent.yaml; " +
		"systemctl enable --now yak-agent")
	h.Await("systemctl show --property StatusText yak-agent | grep connected")
	h.Reboot()
	if result := g.CLI("run", "PING", "--to", "test-host"); result.Code != 0 {
		t.Errorf("got %+v", result)
	}
}
