package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/agentcmd"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){
		"yakgate":   main,
		"yak-agent": func() { os.Exit(cli.Execute(context.Background(), agentcmd.Program())) },
	})
}

// TestScripts runs the stories in testdata. Beside testscript's own commands:
//
//	gateway                     start a real gateway, and set $YAKGATE_PROFILE and $GATEWAY
//	agent NAME [FLAG...]        start a real agent, enrolled if need be, and wait for it
//	halt NAME                   stop that agent
//	exits CODE COMMAND...       run a program, which must end with that exit code and say nothing twice in its error
//	terminal COMMAND...         run a program on a terminal
//	until REGEXP COMMAND...     run a program until its standard output matches
//	capture VARIABLE [REGEXP]   keep the last standard output, or the regexp's first group in it
func TestScripts(t *testing.T) {
	if testing.Short() {
		t.Skip("runs the programs")
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("HOME", env.WorkDir)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Values[agentsKey{}] = map[string]func(){}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"gateway": startGateway, "agent": startAgent, "halt": haltAgent,
			"exits": exits, "terminal": onTerminal, "until": until, "capture": capture,
		},
	})
}

// agentsKey finds the function that stops each of a script's agents.
type agentsKey struct{}

// background runs work until the script ends, or until stop is called.
func background(ts *testscript.TestScript, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	stop = func() { cancel(); running.Wait() }
	ts.Defer(stop)
	return stop
}

func startGateway(ts *testscript.TestScript, _ bool, _ []string) {
	c := gateway.DefaultConfig()
	c.DataDir, c.Logger, c.Agents.Heartbeat, c.Agents.Drain = ts.MkAbs("data"), slog.New(slog.DiscardHandler), 2*time.Second, time.Millisecond
	c.AgentListen, c.APIListen, c.OpsListen = "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	c.Advanced.WebhookAllow = []string{"127.0.0.1/32"}
	gateway, err := gateway.New(context.Background(), c)
	ts.Check(err)
	background(ts, func(ctx context.Context) { _ = gateway.Run(ctx) })
	ts.Setenv("YAKGATE_PROFILE", gateway.ProfilePath())
	ts.Setenv("GATEWAY", gateway.AgentAddr())
}

func startAgent(ts *testscript.TestScript, _ bool, args []string) {
	name, ctx := args[0], context.Background()
	profile, err := client.LoadProfile(ts.Getenv("YAKGATE_PROFILE"))
	ts.Check(err)
	c, err := client.New(profile)
	ts.Check(err)
	defer c.Close()
	token, err := c.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{})
	ts.Check(err)
	program := agentcmd.Program()
	program.SetErr(io.Discard)
	program.SetArgs(append([]string{
		"run", "--name", name, "--state-dir", ts.MkAbs(name), "--gateway", ts.Getenv("GATEWAY"), "--token", token.GetSecret(), "--shutdown-grace", "1s",
	}, args[1:]...))
	ts.Value(agentsKey{}).(map[string]func())[name] = background(ts, func(ctx context.Context) { cli.Execute(ctx, program) })
	await(ts, name+" to connect", func() bool {
		agent, _ := c.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: name})
		return agent.GetConnected()
	})
}

func haltAgent(ts *testscript.TestScript, _ bool, args []string) {
	ts.Value(agentsKey{}).(map[string]func())[args[0]]()
}

func await(ts *testscript.TestScript, what string, condition func() bool) {
	for deadline := time.Now().Add(testbed.Timeout); !condition(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("gave up waiting for %s", what)
		}
	}
}

func exits(ts *testscript.TestScript, _ bool, args []string) {
	code, err := 0, ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("the exit code is %d", code)
	}
	if phrase := repeatedPhrase(ts.ReadFile("stderr")); phrase != "" {
		ts.Fatalf("the error says %q twice", phrase)
	}
}

var (
	// errorPattern matches a program's error, and the line before it.
	errorPattern = regexp.MustCompile(`(?m)(^.*\n)?^(yakgate|yak-agent): (?s:.*)`)
	// suggestionPattern matches a command that an error suggests. Two of them may well begin alike.
	suggestionPattern = regexp.MustCompile("`[^`]*`")
)

// repeatedPhrase finds four words that come twice in a program's error.
func repeatedPhrase(stderr string) string {
	const length = 4
	text := suggestionPattern.ReplaceAllString(errorPattern.FindString(stderr), "")
	words := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(" \n:;,()", r) })
	seen := map[string]bool{}
	for i := range len(words) - length + 1 {
		phrase := strings.Join(words[i:i+length], " ")
		if seen[phrase] {
			return phrase
		}
		seen[phrase] = true
	}
	return ""
}

func until(ts *testscript.TestScript, _ bool, args []string) {
	want := regexp.MustCompile("(?m)" + args[0])
	await(ts, args[0], func() bool {
		_ = ts.Exec(args[1], args[2:]...) // it may fail until then
		return want.MatchString(ts.ReadFile("stdout"))
	})
}

func capture(ts *testscript.TestScript, _ bool, args []string) {
	text := strings.TrimSpace(ts.ReadFile("stdout"))
	if len(args) > 1 {
		match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(text)
		if match == nil {
			ts.Fatalf("nothing matches %s", args[1])
		}
		text = match[1]
	}
	ts.Setenv(args[0], text)
}
