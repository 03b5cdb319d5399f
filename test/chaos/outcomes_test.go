package chaos

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var mutants = flag.Bool("mutants", false, "also run the test of outcomes with each of its guards taken out")

const (
	failed    = apiv1.JobState_JOB_STATE_FAILED
	cancelled = apiv1.JobState_JOB_STATE_CANCELLED

	// A run of the test has this many chains of retries, each with up to this many batches.
	chains, rounds = 4, 3
	// commandTimeoutSec is short, because a job whose agent is cut off becomes unknown only after it.
	commandTimeoutSec = 6
)

// witnessScript is the command of every batch. The witness file learns from it when it starts on which server, and
// how it ends. It waits until the test releases it. After SIGTERM it finishes all the same if it is stubborn.
const witnessScript = `cd %q; read -r _ _ _ agent _ < /proc/$PPID/stat; read server < pid-$agent; read round < round; run=chain%d.$server.$round
mark() { echo $run:$1 >> %q; }
finish() { trap '' TERM; read code < $run.code; mark exit$code; exit $code; }
trap 'if [ -e $run.stubborn ]; then finish; fi; mark stopped; exit 143' TERM
mark start
while [ -e round ] && [ ! -e $run.released ]; do sleep 0.1; done
finish`

// mishap is what happens to a server while a round's commands run on it.
type mishap int

const (
	unharmed mishap = iota
	// killed ends the agent and its supervisors first, so nobody sees how its commands end.
	killed
	// cutOff lets the commands end, and their results arrive after their jobs have become unknown.
	cutOff
	// cutOffThenKilled is cutOff, with the results coming from the journal of a restarted agent.
	cutOffThenKilled
)

// server is a real agent behind a link that the test can cut.
type server struct {
	*harness.Agent
	link *testbed.TCPProxy
}

// run is one chain's command on one server in one round: what the seed chose for it, and what operators said of it.
type run struct {
	name                     string
	chain                    int
	server                   *server
	mishap                   mishap
	exitCode                 int
	cancel, stubborn, review bool
	// guess is the operator's verdict if the job becomes unknown. It is unspecified if nobody resolves the job.
	guess apiv1.JobState

	// jobID is empty if the round has made no job for this run.
	jobID    string
	verdicts []*apiv1.ProvenVerdict
}

// operator is the holder of an API key.
type operator struct {
	*harness.Gateway
	actor string
}

// outcomes is one run of the test.
type outcomes struct {
	*harness.Gateway
	t                  *testing.T
	random             *rand.Rand
	dir                string
	witness            *harness.Witness
	servers            []*server
	resolver, reviewer operator
	batches            [chains][]string
	// runs holds those that have a job, oldest first.
	runs []*run
	verdict
	// seen counts the situations that the run has reached.
	seen map[string]int
}

func TestTheAPIAndReceiptsAgreeWithTheWitnessThroughCancelsVerdictsAndRetries(t *testing.T) {
	harness.Binary(t, "yakgate")
	t.Parallel()
	o := playOutcomes(t, cmp.Or(*seed, 1), "", "")
	o.requireClean(t)
	t.Logf("seed %d reached %v", cmp.Or(*seed, 1), o.seen)
	for _, situation := range []string{seenContradiction, seenAgreement, seenReview, seenStopped, seenStubborn, seenRetriedSuccess} {
		if *seed == 0 && o.seen[situation] == 0 {
			t.Errorf("the run never reached %s, so that went untested", situation)
		}
	}
}

func TestTheCheckOfOutcomesFindsEachMissingGuard(t *testing.T) {
	if !*mutants {
		t.Skip("builds a program for each guard; run it with -args -mutants")
	}
	for name, c := range map[string]struct {
		program string
		mutation
		finds string
	}{
		"comparing a result with its verdict": {gatewayProgram, mutation{
			"jobs/lifecycle/verdict.go", "func (s *step) compareWithVerdict(", "s.job.ReportedState = reported; return",
		}, untrueJob},
		"verdicts in a receipt": {gatewayProgram, mutation{
			"internal/audit/seal/jobevents.go", "func (j *jobEvents) inReceiptOrder(",
			"if j.answer != nil && j.lateReport != nil { return []*recordv1.ProvenEvent{j.enqueue, j.answer} }",
		}, untrueReceipt},
		"retrying by the whole chain": {gatewayProgram, mutation{
			"jobs/batch/history.go", "func (s *Service) histories(", "c = c[:1]",
		}, wrongRetry},
		"retrying by the agent's report": {gatewayProgram, mutation{
			"jobs/batch/history.go", "func presentOutcome(", "if job != nil { job.Contradicted, job.ReportedState = false, 0 }",
		}, wrongRetry},
		"the result of a command that outlives SIGTERM": {"./cmd/yak-agent", mutation{
			"agent/internal/runner/stop.go", "func judge(", "if ctx.Err() != nil { result.ExitCode, err = -1, ctx.Err() }",
		}, untrueJob},
	} {
		t.Run(name, func(t *testing.T) {
			programs := map[string]string{c.program: build(t, c.program, c.mutation)}
			found := playOutcomes(t, 1, programs[gatewayProgram], programs["./cmd/yak-agent"]).violations[c.finds]
			if len(found) == 0 {
				t.Fatalf("the check found no %s", c.finds)
			}
			t.Logf("%d %s, such as: %s", len(found), c.finds, found[0])
		})
	}
}

// playOutcomes runs and checks every round. A program that is empty is the real one.
func playOutcomes(t *testing.T, seed uint64, gatewayProgram, agentProgram string) *outcomes {
	o := &outcomes{
		Gateway: harness.Start(t, harness.Executable(gatewayProgram), harness.Flags("--heartbeat", "1s")),
		t:       t, random: rand.New(rand.NewPCG(seed, 0)), dir: t.TempDir(), witness: harness.NewWitness(t),
		verdict: verdict{violations: map[string][]string{}}, seen: map[string]int{},
	}
	o.resolver, o.reviewer = o.newOperator("resolver"), o.newOperator("reviewer")
	mishaps := []mishap{unharmed, unharmed, killed, cutOff, cutOff, cutOffThenKilled}
	for i := range mishaps {
		link := testbed.Proxy(t, o.AgentAddr)
		agent := o.Agent(fmt.Sprint("web-", i), harness.Executable(agentProgram), harness.Flags("--gateway", link.Addr))
		o.servers = append(o.servers, &server{agent, link})
	}
	for round := range rounds {
		o.random.Shuffle(len(mishaps), func(i, j int) { mishaps[i], mishaps[j] = mishaps[j], mishaps[i] })
		o.playRound(round, mishaps)
		// Waiting for a job to become unknown takes most of the test's time, so only the first round cuts links.
		mishaps = []mishap{unharmed, unharmed, unharmed, unharmed, unharmed, killed}
	}
	return o
}

func (o *outcomes) newOperator(name string) operator {
	created := expect.Must(o.Client.Access.CreateKey(o.Context(), &apiv1.CreateKeyRequest{Name: name, Role: apiv1.Role_ROLE_OPERATOR}))
	return operator{o.As(created.GetSecret()), "key:" + name + "/" + created.GetKey().GetId()}
}

func (o *outcomes) write(name, line string) {
	must(o.t, os.WriteFile(filepath.Join(o.dir, name), []byte(line+"\n"), 0o600))
}

func (o *outcomes) job(r *run) *apiv1.Job {
	return expect.Must(o.Client.Jobs.GetJob(o.Context(), &apiv1.GetJobRequest{Id: r.jobID}))
}

func (o *outcomes) playRound(round int, mishaps []mishap) {
	o.write("round", strconv.Itoa(round))
	for _, s := range o.servers {
		o.write(fmt.Sprint("pid-", s.Pid()), s.Name)
		o.AwaitAgent(s.Name, (*apiv1.Agent).GetConnected)
	}
	var runs []*run
	for chain := range chains {
		runs = append(runs, o.startBatch(chain, o.draw(round, chain, mishaps))...)
	}
	o.runs = append(o.runs, runs...)

	o.endCommands(runs, mishaps)
	for _, r := range runs {
		testbed.Eventually(o.t, r.name+" to end or become unknown", func() bool { return jobs.Ended(o.job(r).GetState()) })
		if r.cancel && r.mishap != unharmed {
			o.cancel(r)
		}
	}
	o.checkRuns(runs)
	for _, r := range runs {
		if r.guess != 0 && o.job(r).GetState() == unknown {
			o.resolve(r, o.resolver, r.guess)
		}
	}
	o.checkRuns(runs)

	for _, s := range o.servers {
		s.link.Heal()
	}
	for _, r := range runs {
		testbed.Eventually(o.t, "the result of "+r.name, func() bool {
			return r.mishap != cutOff || !o.witnessed(r).started || o.job(r).GetResult() != nil
		})
	}
	o.awaitQuiet()
	o.checkRuns(runs)
	for _, r := range runs {
		if r.review && jobs.NeedsReview(o.job(r)) {
			o.resolve(r, o.reviewer, o.witnessed(r).outcome) // The reviewer looks at the host.
			o.seen[seenReview]++
		}
	}
	o.checkRuns(o.runs)
}

// draw chooses the fate of a chain's command on every server, so that the choices do not depend on timing.
func (o *outcomes) draw(round, chain int, mishaps []mishap) (runs []*run) {
	for i, s := range o.servers {
		r := &run{
			name: fmt.Sprintf("chain%d.%s.%d", chain, s.Name, round), chain: chain, server: s, mishap: mishaps[i],
			exitCode: 9 * o.random.IntN(2), cancel: o.random.IntN(2) == 0, stubborn: o.random.IntN(2) == 0,
			guess: []apiv1.JobState{0, succeeded, succeeded, failed, failed, cancelled}[o.random.IntN(6)], review: o.random.IntN(3) == 0,
		}
		o.write(r.name+".code", strconv.Itoa(r.exitCode))
		if r.stubborn {
			o.write(r.name+".stubborn", "")
		}
		runs = append(runs, r)
	}
	return runs
}

// startBatch creates a chain's first batch, or retries any batch of the chain. It returns the runs that have got a
// job, once their commands have started.
func (o *outcomes) startBatch(chain int, runs []*run) []*run {
	pick, includeUnknown := o.random.Float64(), o.random.IntN(2) == 0
	var batch *apiv1.Batch
	var err error
	if earlier := o.batches[chain]; len(earlier) == 0 {
		args := expect.Must(json.Marshal(map[string]string{"command": fmt.Sprintf(witnessScript, o.dir, chain, o.witness.Path)}))
		batch, err = o.Client.StartBatch(o.Context(), &apiv1.CreateBatchRequest{
			All: true, Type: "SHELL", ArgsJson: string(args), TimeoutSec: commandTimeoutSec, Lane: fmt.Sprint("chain", chain),
		})
	} else {
		retry := &apiv1.RetryBatchRequest{Id: earlier[int(pick*float64(len(earlier)))], IncludeUnknown: includeUnknown, IncludeSkipped: true}
		batch, err = o.Client.Batches.RetryBatch(o.Context(), retry)
		if err == nil || fault.Is(err, fault.WrongState) { // That error says that nothing is left to retry.
			o.checkRetry(chain, batch, includeUnknown)
		}
		if fault.Is(err, fault.WrongState) {
			return nil
		}
	}
	must(o.t, err)
	o.batches[chain] = append(o.batches[chain], batch.GetId())
	testbed.Eventually(o.t, "the batch's commands to start", func() bool {
		for _, target := range expect.Must(o.Client.WholeBatch(o.Context(), batch.GetId())).GetTargets() {
			r := runs[slices.IndexFunc(runs, func(r *run) bool { return r.server.ServerID == target.GetServerId() })]
			r.jobID = target.GetJobId()
			if o.witnessed(r).started && r.jobID != "" {
				continue
			}
			// A target has its job's ID before the job is stored. On a slow machine, one may get an outcome without starting.
			if target.GetState() <= apiv1.TargetState_TARGET_STATE_RUNNING {
				return false
			}
		}
		return true
	})
	return slices.DeleteFunc(runs, func(r *run) bool { return r.jobID == "" })
}

// endCommands brings about each server's mishap, and has every command end.
func (o *outcomes) endCommands(runs []*run, mishaps []mishap) {
	for i, s := range o.servers {
		switch mishaps[i] {
		case killed:
			s.KillWithSupervisors()
		case cutOff, cutOffThenKilled:
			s.link.Cut()
		case unharmed:
		}
	}
	for _, r := range runs {
		if r.cancel && r.mishap == unharmed {
			o.cancel(r)
		} else {
			o.write(r.name+".released", "")
		}
	}
	for _, r := range runs {
		testbed.Eventually(o.t, "the command of "+r.name+" to end", func() bool {
			truth := o.witnessed(r)
			return !truth.started || truth.outcome != 0
		})
	}
	for i, s := range o.servers {
		if mishaps[i] == killed {
			s.Start()
		}
	}
	for _, r := range runs {
		if r.mishap == cutOffThenKilled { // By then the agent has long written the result to its journal.
			testbed.Eventually(o.t, r.name+" to become unknown", func() bool { return jobs.Ended(o.job(r).GetState()) })
		}
	}
	for i, s := range o.servers {
		if mishaps[i] == cutOffThenKilled {
			s.Kill()
			s.Start()
		}
	}
}

// awaitQuiet waits until every batch has ended, and every agent has sent what it had to send.
func (o *outcomes) awaitQuiet() {
	for _, s := range o.servers {
		o.AwaitAgent(s.Name, (*apiv1.Agent).GetConnected)
		// An agent sends what it still holds before the result of a new job.
		expect.Must(o.Client.Run(o.Context(), s.Shell("true")))
	}
	for _, id := range slices.Concat(o.batches[:]...) {
		testbed.Eventually(o.t, "the batch to end", func() bool {
			return client.BatchEnded(expect.Must(o.Client.Batches.GetBatch(o.Context(), &apiv1.GetBatchRequest{Id: id})))
		})
	}
}

func (o *outcomes) cancel(r *run) {
	expect.Must(o.resolver.Client.Jobs.CancelJob(o.Context(), &apiv1.CancelJobRequest{Id: r.jobID}))
}

// resolve names the job as a person would, by the start of its ID in either letter case.
func (o *outcomes) resolve(r *run, by operator, state apiv1.JobState) {
	req := &apiv1.ResolveJobRequest{Id: strings.ToUpper(r.jobID[:13]), State: state, Reason: "about " + r.name, Review: len(r.verdicts) > 0}
	expect.Must(by.Client.Jobs.ResolveJob(o.Context(), req))
	r.verdicts = append(r.verdicts, &apiv1.ProvenVerdict{State: state, By: by.actor, Reason: req.GetReason()})
}
