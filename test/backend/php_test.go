package backend

import (
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func phpFolder(t *testing.T) string { return filepath.Join(testbed.Root(t), "examples", "php") }

// runPHP runs PHP to its end, which is "killed" if it killed itself.
func runPHP(t *testing.T, g *harness.Gateway, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testbed.Program(t, "php"), append([]string{"-d", "error_reporting=-1", "-d", "display_errors=1"}, args...)...)
	cmd.Env = []string{"PROFILE=" + g.Profile, "CLIENT=" + phpFolder(t)}
	out, err := cmd.CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && !exit.Exited() && len(out) == 0 {
		return "killed"
	}
	if err != nil {
		t.Errorf("php: %v\n%s", err, out)
	}
	return string(out)
}

// php runs code that has the owner's $client.
func php(t *testing.T, g *harness.Gateway, code string, args ...string) string {
	t.Helper()
	const prelude = `require getenv('CLIENT') . '/autoload.php'; $client = Yakgate\Client::fromProfile(getenv('PROFILE'));`
	return runPHP(t, g, append([]string{"-r", prelude + code, "--"}, args...)...)
}

func want(t *testing.T, what, got, wanted string) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %q, want %q", what, got, wanted)
	}
}

func TestThePHPClientRunsJobs(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	// Opening each file also tells the test cache of it.
	check(t, filepath.WalkDir(phpFolder(t), func(path string, _ fs.DirEntry, err error) error {
		if _, _ = os.Stat(path); strings.HasSuffix(path, ".php") {
			runPHP(t, g, "-l", path)
		}
		return err
	}))
	want(t, "ping.php", runPHP(t, g, filepath.Join(phpFolder(t), "ping.php"), g.Profile), "web-1: JOB_STATE_SUCCEEDED\n")
	want(t, "a failure", php(t, g, `
		$job = $client->wait($client->enqueue('web-1', 'SHELL', ['command' => 'echo größe; exit 7'], fields: ['metadata' => ['site' => 'a&b']])->id);
		echo $job->state->name, " $job->exitCode {$job->error->errorCode} $job->output";`), "Failed 7 ERR_EXECUTION_FAILED größe\n")
	want(t, "a cancel", php(t, g, `
		$job = $client->wait($client->enqueue('web-1', 'SHELL', ['command' => 'sleep 600'])->id, 0.2);
		echo json_encode($job->state->ended()), ' ', $client->wait($client->cancel($job->id)->id)->state->name;`), "false Cancelled")
	want(t, "lists", php(t, g, `
		foreach ([['page_size' => 1], ['metadata' => ['site' => 'a&b']], ['states' => [Yakgate\JobState::Failed, Yakgate\JobState::Cancelled]]] as $query) {
			echo iterator_count($client->jobs($query));
		}`), "312")
	want(t, "a refusal", php(t, g, `
		try { $client->enqueue('web-1', 'SHELL'); } catch (Yakgate\ApiError $e) { echo $e->errorCode, ' ', json_encode($e->retryable); }`), "ERR_INVALID_ARGS false")
	want(t, "output past its limit", php(t, g, `
		foreach (['echo short', 'yes | head -c 3000000'] as $command) {
			$job = $client->wait($client->enqueue('web-1', 'SHELL', ['command' => $command])->id);
			echo json_encode([$job->truncated, $job->contradicted, $job->settled()]);
		}`), "[false,false,true][true,false,true]")

	other, err := client.LoadProfile(harness.Start(t).Profile)
	check(t, err)
	want(t, "another CA", php(t, g, `
		try { (new Yakgate\Client($argv[1], 'key', $argv[2]))->job('x'); } catch (Yakgate\ApiError $e) { echo substr($e->getMessage(), 0, 18); }`,
		g.APIAddr, other.CA), "the certificate of")
}

func TestThePHPClientRepeatsOnlyWhatIsSafe(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	agent, witness := g.Agent("web-1"), harness.NewWitness(t)
	// A proxy that passes each POST on, and loses the reply to every other.
	var posts atomic.Int32
	proxy := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		reply := send(t, g, r.Method+" "+r.URL.RequestURI(), string(body))
		defer reply.Body.Close()
		if posts.Add(1)%2 == 1 {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(reply.StatusCode)
		_, _ = io.Copy(w, reply.Body)
	}))
	defer proxy.Close()
	through := func(code string) string {
		return php(t, g, `$client = new Yakgate\Client($argv[1], 'key', $argv[2]);`+code, proxy.Listener.Addr().String(), pemOf(proxy.Certificate().Raw), witness.Mark("ran"))
	}
	g.Await(through(`echo $client->enqueue('web-1', 'SHELL', ['command' => $argv[3]])->id;`), apiv1.JobState_JOB_STATE_SUCCEEDED)
	g.Await(g.Enqueue(agent.Shell("true")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED) // the lane is empty
	if posts.Load() != 2 || witness.Count("ran") != 1 {
		t.Errorf("%d requests made %d starts", posts.Load(), witness.Count("ran"))
	}
	want(t, "a write with no key", through(`try { $client->call('POST', '/v1/tokens'); } catch (Yakgate\ApiError $e) { echo $e->errorCode; }`), "ERR_OUTCOME_UNKNOWN")
	if posts.Load() != 3 {
		t.Errorf("it was sent %d times", posts.Load()-2)
	}
}

func TestAWorkerWithoutLaravelThatIsKilledRunsItsJobOnce(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	agent, witness := g.Agent("web-1"), harness.NewWitness(t)
	_, err := os.Stat("testdata/worker.php") // for the test cache
	check(t, err)
	database := filepath.Join(t.TempDir(), "panel.sqlite")
	worker := func(args ...string) string {
		return runPHP(t, g, append([]string{"testdata/worker.php", database}, args...)...)
	}
	id := worker("create", witness.Mark("ran"))

	want(t, "between the enqueue and its commit", worker("work", id, "SET job_id"), "killed")
	testbed.Eventually(t, "the job to run", func() bool { return witness.Count("ran") > 0 })
	want(t, "the panel's record", worker("show", id), "no job, no outcome, 0 notices")
	want(t, "before the outcome's commit", worker("work", id, "COMMIT"), "killed")
	want(t, "the panel's record", worker("show", id), "a job, no outcome, 0 notices")

	// Two workers, of which one has read the row before the other commits.
	gate := newGate(t)
	var late sync.WaitGroup
	late.Go(func() { want(t, "the late worker", worker("work", id, "BEGIN", string(gate)), "done") })
	testbed.Eventually(t, "the late worker", func() bool { _, err := os.Stat(string(gate) + ".waiting"); return err == nil })
	want(t, "the next worker", worker("work", id), "done")
	gate.open(t)
	late.Wait()
	want(t, "a worker after the end", worker("work", id), "done")
	want(t, "the panel's record", worker("show", id), "a job, JOB_STATE_SUCCEEDED, 1 notices")

	g.Await(g.Enqueue(agent.Shell("true")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED) // the lane is empty
	if witness.Count("ran") != 1 {
		t.Errorf("the command started %d times", witness.Count("ran"))
	}
	want(t, "an operation that the gateway refuses", worker("work", worker("create", "")), "failed: ERR_INVALID_ARGS")
}
