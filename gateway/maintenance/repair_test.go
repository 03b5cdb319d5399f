package maintenance

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func configOf(dir string) gateway.Config {
	const anyPort = "127.0.0.1:0"
	return gateway.Config{DataDir: dir, AgentListen: anyPort, APIListen: anyPort, OpsListen: anyPort}
}

// smallStore runs a gateway in a new folder, and leaves it with jobs that have ended and jobs that wait.
func smallStore(t *testing.T) gateway.Config {
	c := configOf(t.TempDir())
	var gateways, agents sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer gateways.Wait()
	defer stop()
	g := expect.Must(gateway.New(ctx, c))
	gateways.Go(func() { expect.OK(g.Run(ctx)) })
	api := expect.Must(client.New(expect.Must(client.LoadProfile(g.ProfilePath()))))
	defer api.Close()
	a := expect.Must(agent.New(agent.Config{
		StateDir: t.TempDir(), Gateways: []string{g.AgentAddr()}, Name: "web", Commands: []command.Command{commands.Ping()},
		Logger: slog.New(slog.DiscardHandler),
		Token:  expect.Must(api.Tokens.CreateToken(ctx, new(apiv1.CreateTokenRequest))).GetSecret(),
	}))
	connected, disconnect := context.WithCancel(ctx)
	agents.Go(func() { expect.OK(a.Run(connected)) })
	<-a.Ready()
	for range 6 {
		expect.Must(api.Run(ctx, &apiv1.EnqueueJobRequest{ServerId: "web", Type: "PING"}))
	}
	disconnect()
	agents.Wait()
	for range 6 {
		expect.Must(api.Enqueue(ctx, &apiv1.EnqueueJobRequest{ServerId: "web", Type: "PING", Lane: "one"}))
	}
	return c
}

// jobsOf reads every listed job whole, by its ID.
func jobsOf(t *testing.T, c gateway.Config, keys *keyring.Keyring) map[string]*apiv1.Job {
	s := expect.Must(datadir.Dir(c.DataDir).OpenStore(t.Context(), datadir.Redis{}, nil))
	defer s.Close()
	callers := access.New(s, keys)
	defer callers.Close()
	owner, engine, jobs := accesstest.Owner(callers.DefaultTenant()), expect.Must(newEngine(c, s, keys)), map[string]*apiv1.Job{}
	for _, job := range expect.Must(engine.List(t.Context(), owner, new(apiv1.ListJobsRequest))).GetJobs() {
		jobs[job.GetId()] = expect.Must(engine.Get(t.Context(), owner, job.GetId()))
	}
	return jobs
}

func TestAfterAnyFlippedBitTheJobsAreIntactOrTheDamageIsNamed(t *testing.T) {
	if testing.Short() {
		t.Skip("this opens a store a thousand times")
	}
	c := smallStore(t)
	keys, path := expect.Must(keyring.Open(c.DataDir, nil)), datadir.Dir(c.DataDir).StoreFile()
	want, sound := jobsOf(t, c, keys), expect.Must(os.ReadFile(path))
	if len(want) != 12 {
		t.Fatalf("the store has %d jobs", len(want))
	}
	check := func() error { return expect.Err((&doctor{config: c, keys: keys}).checkStore(t.Context())) }
	intact := func() bool {
		return maps.EqualFunc(jobsOf(t, c, keys), want, func(a, b *apiv1.Job) bool { return proto.Equal(a, b) })
	}
	random, outcomes := rand.New(rand.NewPCG(7, 8)), map[string]int{}
	for range 200 {
		// Most of the file is empty space, in which a flip would prove nothing.
		at := random.IntN(len(sound))
		for bytes.Count(sound[at/16*16:][:16], []byte{0}) == 16 {
			at = random.IntN(len(sound))
		}
		file := bytes.Clone(sound)
		file[at] ^= 1 << random.IntN(8)
		expect.OK(os.Remove(path))
		expect.OK(os.WriteFile(path, file, 0o600))
		found := check()
		if found == nil {
			outcomes["harmless"]++
			if !intact() {
				t.Errorf("a wrong bit in byte %d changed a job, and the check passed", at)
			}
			continue
		}
		if !strings.Contains(found.Error(), "damaged") || !strings.Contains(found.Error(), "yakgate repair") {
			t.Errorf("a wrong bit in byte %d gave %v", at, found)
		}
		report, err := Repair(t.Context(), c)
		switch {
		case fault.Is(err, fault.WrongState) && strings.Contains(err.Error(), "restore a backup"):
			outcomes["needs a backup"]++
		case err != nil || report.GetDamaged() == 0 || check() != nil:
			t.Errorf("after %v, the repair gave %v and %v, and then the check %v", found, report, err, check())
		case intact():
			outcomes["repaired whole"]++
		default:
			outcomes["repaired with a loss"]++
			if len(report.GetWarnings()) == 0 {
				t.Errorf("a job changed with no warning: %v", report)
			}
		}
	}
	t.Log(outcomes)
	if outcomes["repaired whole"] < 20 {
		t.Errorf("too few flips met any data: %v", outcomes)
	}
}

func TestARepairKeepsWhatItRemovesAndLeavesASoundStoreAlone(t *testing.T) {
	c := smallStore(t)
	keys, path := expect.Must(keyring.Open(c.DataDir, nil)), datadir.Dir(c.DataDir).StoreFile()
	if report := expect.Must(Repair(t.Context(), c)); report.GetDamaged() != 0 || report.GetSavedIn() != "" || report.GetRecords() == 0 {
		t.Errorf("a sound store gave %v", report)
	}
	id := slices.Min(slices.Collect(maps.Keys(jobsOf(t, c, keys))))
	// Three wrong letters in the key leave a file that does not open, and no trace of the job's record.
	damaged := bytes.ReplaceAll(expect.Must(os.ReadFile(path)), []byte("job/"+id), []byte("job/"+id[:33]+"xyz"))
	expect.OK(os.WriteFile(path, damaged, 0o600))
	expect.Fault(t, expect.Err(gateway.New(t.Context(), c)), fault.Internal, "yakgate repair")

	report := expect.Must(Repair(t.Context(), c))
	jobs := jobsOf(t, c, keys)
	if len(jobs) != 12 || jobs[id].GetState() != apiv1.JobState_JOB_STATE_UNKNOWN || !strings.Contains(fmt.Sprint(report), "job/"+id) {
		t.Errorf("there are %d jobs, the lost one is %v, and the report is %v", len(jobs), jobs[id], report)
	}
	saved := func(name string) []byte { return expect.Must(os.ReadFile(filepath.Join(report.GetSavedIn(), name))) }
	if !bytes.Equal(saved("store.db"), damaged) || bytes.Count(saved("records.jsonl"), []byte("\n")) != 1 {
		t.Errorf("the old file was changed, or the saved records are %s", saved("records.jsonl"))
	}
}

func TestAStoreThatIsEmptiedOrGoneDoesNotPassForANewOne(t *testing.T) {
	c := smallStore(t)
	path := datadir.Dir(c.DataDir).StoreFile()
	examine := (&doctor{config: c, keys: expect.Must(keyring.Open(c.DataDir, nil))}).checkStore
	expect.OK(os.Truncate(path, 0))
	for _, err := range []error{
		expect.Err(gateway.New(t.Context(), c)), expect.Err(Repair(t.Context(), c)), expect.Err(examine(t.Context())),
	} {
		expect.Fault(t, err, fault.WrongState, "restore a backup")
	}

	expect.OK(os.Remove(path))
	if _, err := examine(t.Context()); err == nil || !strings.Contains(err.Error(), "restore a backup") {
		t.Errorf("with no file, the check gave %v", err)
	}
	var log bytes.Buffer
	c.Logger = slog.New(slog.NewTextHandler(&log, nil))
	g := expect.Must(gateway.New(t.Context(), c))
	stopped, stop := context.WithCancel(t.Context())
	stop()
	expect.OK(g.Run(stopped))
	if !strings.Contains(log.String(), "the store is empty") {
		t.Errorf("the log has no warning: %s", &log)
	}
}
