package upgrade

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestOldAgentsAndClientsWorkWithTheNewGateway(t *testing.T) {
	t.Parallel()
	old, current := versions(t)
	useGateway(t, current, old)
}

func TestNewAgentsAndClientsWorkWithTheOldGateway(t *testing.T) {
	t.Parallel()
	old, current := versions(t)
	useGateway(t, old, current)
}

func TestAFilterThatTheOldGatewayIgnoresIsRefused(t *testing.T) {
	t.Parallel()
	old, current := versions(t)
	g := harness.Start(t, old.yakgate)
	g.Await(g.Enqueue(g.Agent("web", old.agent).Shell("true")).GetId(), stateSucceeded)
	for _, words := range []string{
		"job list --needs-attention", "job list --until 1h", "job list --key other", "job list --by nobody",
		"agent list db-*", "events --actor nobody",
	} {
		list := harness.Flags(strings.Fields(words)...)
		wantResult(t, harness.Run(t, "yakgate", current.yakgate, list, harness.Env("YAKGATE_PROFILE="+g.Profile)), 1, "too old")
	}
}

// useGateway does everyday work on a gateway, with the CLI and the agents of the other version.
func useGateway(t *testing.T, gateway, other version) {
	g := harness.Start(t, gateway.yakgate)
	cliOf := func(v version, args ...string) harness.Result {
		return harness.Run(t, "yakgate", v.yakgate, harness.Flags(args...), harness.Env("YAKGATE_PROFILE="+g.Profile))
	}
	cli := func(args ...string) harness.Result { return cliOf(other, args...) }
	shell := func(args map[string]string, flags ...string) harness.Result {
		text, err := json.Marshal(args)
		check(t, err)
		return cli(append([]string{"run", "SHELL", "--args", string(text)}, flags...)...)
	}
	witness, held := harness.NewWitness(t), newHold(t)

	// Each agent is named after its transport.
	names := []string{"grpc", "websocket"}
	running := map[string]string{}
	for _, name := range names {
		a := g.NewAgent(name, other.agent, harness.Flags("--transport", name))
		a.Token = wantResult(t, cli("token", "create"), 0)
		a.Start()
		g.AwaitAgent(name, (*apiv1.Agent).GetConnected)

		secret := strings.Repeat("made-up ", 2000)
		large := map[string]string{"command": witness.Mark(name) + "; seq 20000; sha256sum", "stdin": secret}
		for range 2 { // The second run has the same key, so it only shows the first one's result.
			wantResult(t, shell(large, "--to", name, "--key", "large"), 0, "\n19999\n20000\n"+digestOf(secret))
		}
		wantResult(t, shell(map[string]string{"command": "echo broken; exit 7"}, "--to", name), 1, "broken")

		slow := map[string]string{"command": witness.Mark("slow-"+name) + "; " + held.wait() + "; echo released"}
		running[name] = wantResult(t, shell(slow, "--to", name, "--detach"), 0)
		stuck := map[string]string{"command": newHold(t).wait()}
		id := wantResult(t, shell(stuck, "--to", name, "--lane", "other", "--detach"), 0)
		g.Await(id, stateRunning)
		wantResult(t, cli("job", "cancel", id, "--timeout", testbed.Timeout.String()), 0)
		g.Await(id, stateCancelled)
		g.Await(running[name], stateRunning)
	}
	wantResult(t, cli("agent", "list"), 0, names...)
	wantResult(t, cli("job", "list", "--state", "running", "--json"), 0, running["grpc"], running["websocket"])
	follower := wantResult(t, cli("run", "PING", "--to", "grpc", "--after", running["websocket"], "--detach"), 0)
	wantResult(t, cli("job", "explain", follower), 0, running["websocket"])

	// The agents reconnect, and deliver the results of the commands that ended meanwhile.
	g.Kill()
	held.release(t)
	g.Start()
	for _, name := range names {
		g.Await(running[name], stateSucceeded)
		wantResult(t, cli("job", "logs", running[name]), 0, "released")
		wantStarts(t, witness, name, 1)
		wantStarts(t, witness, "slow-"+name, 1)
	}
	wantResult(t, cli("job", "wait", follower), 0)
	wantResult(t, shell(map[string]string{"command": witness.Mark("batch")}, "--all", "--max-parallel", "1"), 0)
	wantStarts(t, witness, "batch", len(names))
	wantResult(t, cli("query", "SELECT (6 * 7) || 'nd' AS answer", "--all"), 0, "42nd")
	wantResult(t, cli("events", "--job", follower), 0, "COMMAND_RESULT")

	dir := t.TempDir()
	receipt, export := filepath.Join(dir, "receipt"), filepath.Join(dir, "export")
	wantResult(t, cli("job", "receipt", running["grpc"], "--out", receipt), 0)
	wantResult(t, cli("audit", "export", "--out", export), 0)
	for _, verifier := range []version{gateway, other} {
		wantResult(t, cliOf(verifier, "audit", "verify", receipt), 0, running["grpc"])
		wantResult(t, cliOf(verifier, "audit", "verify", export), 0)
	}
	wantResult(t, cli("backup", "--out", filepath.Join(dir, "backup")), 0)
}
