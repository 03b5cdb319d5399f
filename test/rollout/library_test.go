package rollout

import (
	"context"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// server is a host with one service, which a test stops.
type server struct{ down atomic.Bool }

func (*server) Describe(context.Context) *agentv1.Host { return new(agentv1.Host) }

func (s *server) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	if s.down.Load() {
		return nil, map[string]agentv1.ServiceState{"nginx": agentv1.ServiceState_SERVICE_STATE_STOPPED}
	}
	return nil, map[string]agentv1.ServiceState{"nginx": agentv1.ServiceState_SERVICE_STATE_RUNNING}
}

func TestAServiceThatStopsDuringTheSoakRollsAFileBack(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "2s"))
	host, removed := new(server), new(atomic.Bool)
	g.LibraryAgents(1, func(_ int, c *agent.Config) {
		c.Host, c.Commands = host, []command.Command{command.New(commandspec.MustBuiltin(commandspec.ConfigApply),
			func(_ context.Context, _ command.Job, args commandspec.ConfigApplyArgs) (command.Result, error) {
				removed.Store(args.Remove)
				return command.Result{}, nil
			})}
	})
	cli(t, g, "config apply app "+file(t, "app.conf", "x")+" --path app/app.conf --all --soak 1h", 0, "running")
	testbed.Eventually(t, "it is applied", func() bool { return len(g.Events(&apiv1.EventFilter{Types: []string{"ITEM_APPLIED"}})) > 0 })
	host.down.Store(true)
	cli(t, g, "rollout status app --wait", 1, "nginx is no longer running")
	testbed.Eventually(t, "the file is taken away", removed.Load)
}

func TestAnAgentDownloadsFromAnOffsetUntilItIsRevoked(t *testing.T) {
	t.Parallel()
	g, runs := harness.Start(t), make(chan command.Agent, 1)
	g.LibraryAgents(1, func(_ int, c *agent.Config) {
		c.Commands[0].Run = func(_ context.Context, job command.Job) (command.Result, error) {
			runs <- job.(command.Agent)
			return command.Result{}, nil
		}
	})
	path := file(t, "plugin", "0123456789")
	cli(t, g, "package add plugin --kind addon --version 1 "+path, 0)
	cli(t, g, "run PING --to lib-0", 0)
	a, hash := <-runs, hashOf(t, path)
	for offset, want := range map[int64]string{0: "0123456789", 7: "789", 10: ""} {
		content, err := a.Download(g.Context(), hash, offset)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(content); string(got) != want || err != nil || content.Close() != nil {
			t.Errorf("from %d: got %q, %v", offset, got, err)
		}
	}
	if _, err := a.Download(g.Context(), strings.Repeat("0", 64), 0); !fault.Is(err, fault.NotFound) {
		t.Errorf("an unknown package: %v", err)
	}
	cli(t, g, "agent revoke lib-0", 0)
	if _, err := a.Download(g.Context(), hash, 0); !fault.Is(err, fault.Unauthorized) {
		t.Errorf("a revoked agent: %v", err)
	}
}
