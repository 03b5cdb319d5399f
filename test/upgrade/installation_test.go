package upgrade

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	stateQueued    = apiv1.JobState_JOB_STATE_QUEUED
	stateRunning   = apiv1.JobState_JOB_STATE_RUNNING
	stateSucceeded = apiv1.JobState_JOB_STATE_SUCCEEDED
	stateFailed    = apiv1.JobState_JOB_STATE_FAILED
	stateCancelled = apiv1.JobState_JOB_STATE_CANCELLED
	stateUnknown   = apiv1.JobState_JOB_STATE_UNKNOWN
)

const (
	// backlogJobs is how many jobs the absent server has, of which half are cancelled. Their partition takes
	// several commits of the checksum pass, and several rounds of the rewrite.
	backlogJobs = 240
	// longSeconds is a timeout that no job reaches, however slow the machine is.
	longSeconds = 3600
)

// These are large enough that format 2 stores them apart from their job's record.
var (
	largeArg    = strings.Repeat("argument ", 10_000)
	largeSecret = strings.Repeat("made-up ", 4_000)
	largeData   = strings.Repeat("finding ", 4_000)
)

// digestOf returns what sha256sum prints for its standard input.
func digestOf(text string) string { return fmt.Sprintf("%x  -\n", sha256.Sum256([]byte(text))) }

// installation is a gateway of v0.1.0 with agents, jobs of every kind, a batch, a webhook and busy callers.
type installation struct {
	t            *testing.T
	old, current version
	g            *harness.Gateway
	scratch      string

	// The gateways reach Redis through proxy, at storeURL. The test reads it through redis. All are unset for
	// the embedded store.
	proxy    *testbed.TCPProxy
	storeURL string
	redis    store.Backend

	// absent is stopped until the upgrade is over.
	web1, web2, absent *harness.Agent
	witness            *harness.Witness
	held               hold
	receiver           *receiver
	load               *load

	// named has the IDs of the jobs that are one of a kind, by their idempotency keys.
	named map[string]string
	// cancelled has the IDs of the backlog's cancelled jobs.
	cancelled []string
	batchID   string
	// before has what v0.1.0 said of each job, apart from those of the load.
	before []*apiv1.Job
	// oldReceipt was made by v0.1.0.
	oldReceipt []byte
}

// onBothStores runs a test in parallel on Redis and on the embedded store. harness.Stores does not serve here,
// because these tests also read the store and slow it down.
func onBothStores(t *testing.T, test func(t *testing.T, onRedis bool)) {
	versions(t)
	for _, kind := range []string{"redis", "embedded"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			test(t, kind == "redis")
		})
	}
}

func install(t *testing.T, onRedis bool) *installation {
	in := &installation{
		t: t, scratch: t.TempDir(), witness: harness.NewWitness(t), held: newHold(t), receiver: newReceiver(t),
		named: map[string]string{},
	}
	in.old, in.current = versions(t)
	var server *testbed.RedisServer
	if onRedis {
		server = testbed.Redis(t)
		in.proxy = testbed.Proxy(t, server.Addr)
		in.storeURL = "redis://" + in.proxy.Addr
	}
	in.g = harness.Start(t, in.old.yakgate, harness.Store(in.storeURL), harness.Flags("--webhook-allow", "127.0.0.1"))
	if onRedis {
		backend, err := redisstore.Open(t.Context(), redisstore.Options{URL: server.URL, Durability: redisstore.Memory})
		check(t, err)
		t.Cleanup(func() { _ = backend.Close() })
		in.redis = backend
	}
	hook := &apiv1.CreateWebhookRequest{Url: in.receiver.url, Types: webhookTypes}
	_, err := in.g.Client.Webhooks.CreateWebhook(in.g.Context(), hook)
	check(t, err)

	in.web1 = in.g.Agent("web-1", in.old.agent)
	in.web2 = in.g.Agent("web-2", in.old.agent)
	in.absent = in.g.Agent("absent", in.old.agent)
	in.addEndedJobs()
	in.addUnknownJob()
	in.addBacklog()
	in.addOpenJobs()
	in.addOpenBatch()
	for _, job := range in.list() {
		in.before = append(in.before, in.get(job.GetId()))
	}
	in.oldReceipt = in.receipt(in.named["succeeded"])
	in.load = startLoad(t, in.g, in.witness, in.web1, in.web2)
	in.load.awaitProgress()
	return in
}

// add enqueues a job under a name, and waits until it is in a state.
func (in *installation) add(name string, req *apiv1.EnqueueJobRequest, state apiv1.JobState) {
	in.t.Helper()
	req.IdempotencyKey = name
	req.TimeoutSec = longSeconds
	req.Metadata = map[string]string{"ticket": "42"}
	in.named[name] = in.g.Await(in.g.Enqueue(req).GetId(), state).GetId()
}

// shell is the request for a command that first marks the witness with a name.
func (in *installation) shell(a *harness.Agent, name, text string) *apiv1.EnqueueJobRequest {
	return a.Shell(in.witness.Mark(name) + "; " + text)
}

// largeShell is the request for a command that prints the digests of largeArg and largeSecret.
func (in *installation) largeShell(a *harness.Agent, name string) *apiv1.EnqueueJobRequest {
	args, err := json.Marshal(map[string]any{
		"command": in.witness.Mark(name) + `; printf %s "$LARGE" | sha256sum; sha256sum`,
		"env":     map[string]string{"LARGE": largeArg},
		"stdin":   largeSecret,
	})
	check(in.t, err)
	return &apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHELL", ArgsJson: string(args)}
}

func (in *installation) addEndedJobs() {
	in.add("succeeded", in.shell(in.web1, "succeeded", "seq 20000"), stateSucceeded)
	in.add("failed", in.shell(in.web2, "failed", "echo broken; exit 7"), stateFailed)
	in.add("large-ended", in.largeShell(in.web2, "large-ended"), stateSucceeded)

	// A shell's result is always small, so a command of the test's own makes the large one.
	report := func(context.Context, command.Job, struct{}) (command.Result, error) {
		return command.Result{Data: fmt.Appendf(nil, `{"text": %q}`, largeData)}, nil
	}
	reporter := in.g.LibraryAgents(1, func(_ int, c *agent.Config) {
		c.Commands = append(c.Commands, command.New(commandspec.Spec{Type: "REPORT", Schema: "{}"}, report))
	})[0]
	in.add("large-result", &apiv1.EnqueueJobRequest{ServerId: reporter.Config.Name, Type: "REPORT"}, stateSucceeded)
	reporter.Stop()
}

// addUnknownJob kills an agent in the middle of a command.
func (in *installation) addUnknownJob() {
	orphan := newHold(in.t)
	in.add("unknown", in.shell(in.absent, "unknown", orphan.wait()), stateRunning)
	testbed.Eventually(in.t, "the command to start", func() bool { return in.witness.Count("unknown") > 0 })
	in.absent.Kill()
	orphan.release(in.t)
	in.absent.Start()
	in.g.Await(in.named["unknown"], stateUnknown)
}

func (in *installation) addBacklog() {
	in.absent.Stop()
	in.g.AwaitAgent(in.absent.Name, func(a *apiv1.Agent) bool { return !a.GetConnected() })
	ctx, c := in.g.Context(), in.g.Client
	in.cancelled = make([]string, backlogJobs/2)
	var calls errgroup.Group
	calls.SetLimit(16)
	for i := range backlogJobs {
		calls.Go(func() error {
			job, err := c.Enqueue(ctx, &apiv1.EnqueueJobRequest{ServerId: in.absent.ServerID, Type: "PING"})
			if err != nil || i%2 == 1 {
				return err
			}
			in.cancelled[i/2] = job.GetId()
			_, err = c.Jobs.CancelJob(ctx, &apiv1.CancelJobRequest{Id: job.GetId()})
			return err
		})
	}
	check(in.t, calls.Wait())
}

// addOpenJobs adds a job that runs until the hold is released, and jobs that wait for it.
func (in *installation) addOpenJobs() {
	running := in.shell(in.web1, "running", "echo before; "+in.held.wait()+"; echo after")
	running.Lane = "slow"
	in.add("running", running, stateRunning)
	queued := in.largeShell(in.web1, "large-queued")
	queued.Lane = "slow"
	in.add("large-queued", queued, stateQueued)
	follower := &apiv1.EnqueueJobRequest{ServerId: in.web2.Name, Type: "PING", After: in.named["running"]}
	in.add("follower", follower, stateQueued)
}

// addOpenBatch adds a batch whose first wave runs until the hold is released, and whose second has not begun.
func (in *installation) addOpenBatch() {
	for _, a := range []*harness.Agent{in.web1, in.web2} {
		wantResult(in.t, in.g.CLI("agent", "label", a.Name, "role=web"), 0)
	}
	batch, err := in.g.Client.StartBatch(in.g.Context(), &apiv1.CreateBatchRequest{
		Selector: "role=web", Type: "SHELL", ArgsJson: in.shell(in.web1, "batch", in.held.wait()).GetArgsJson(),
		Lane: "batch", MaxParallel: "1", TimeoutSec: longSeconds,
	})
	check(in.t, err)
	in.batchID = batch.GetId()
	testbed.Eventually(in.t, "the first wave to run", func() bool { return len(in.list(stateRunning)) == 2 })
}

func (in *installation) get(id string) *apiv1.Job {
	in.t.Helper()
	job, err := in.g.Client.Jobs.GetJob(in.g.Context(), &apiv1.GetJobRequest{Id: id})
	check(in.t, err)
	return job
}

// list returns the jobs in some states, or all jobs.
func (in *installation) list(states ...apiv1.JobState) (all []*apiv1.Job) {
	in.t.Helper()
	for job, err := range in.g.Client.ListJobs(in.g.Context(), &apiv1.ListJobsRequest{States: states}) {
		check(in.t, err)
		all = append(all, job)
	}
	return all
}

func (in *installation) receipt(id string) []byte {
	in.t.Helper()
	reply, err := in.g.Client.Audit.GetReceipt(in.g.Context(), &apiv1.GetReceiptRequest{Id: id})
	check(in.t, err)
	return reply.GetReceipt()
}
