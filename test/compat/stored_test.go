package compat

import (
	"archive/zip"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const storedDir = "testdata/stored"

// data is a folder with all that one release stored.
type data string

func (d data) path(names ...string) string { return filepath.Join(string(d), filepath.Join(names...)) }

func (d data) copyOf(t *testing.T, name string) string {
	dir := t.TempDir()
	expect.OK(os.CopyFS(dir, os.DirFS(d.path(name))))
	return dir
}

// eachRelease gives a test its own copy of each release's data.
func eachRelease(t *testing.T, test func(t *testing.T, d data)) {
	t.Parallel()
	files := expect.Must(filepath.Glob(storedDir + "/*.zip"))
	if len(files) == 0 {
		t.Fatal("no release has stored data")
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".zip"), func(t *testing.T) {
			archive, dir := expect.Must(zip.OpenReader(file)), t.TempDir()
			defer archive.Close()
			expect.OK(os.CopyFS(dir, archive))
			test(t, data(dir))
		})
	}
}

func read(path string) string { return string(expect.Must(os.ReadFile(path))) }

func write(path, text string) string {
	expect.OK(os.MkdirAll(filepath.Dir(path), 0o700))
	expect.OK(os.WriteFile(path, []byte(text), 0o600))
	return path
}

// filesUnder is the text of each file, by its path within the folder.
func filesUnder(dir string) map[string]string {
	files := map[string]string{}
	expect.OK(fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name] = read(filepath.Join(dir, name))
		}
		return err
	}))
	return files
}

// makeNewer gives a file of JSON the format 999.
func makeNewer(path string) string {
	return write(path, regexp.MustCompile(`("format": ?|"yakgate_\w+": ?)\d+`).ReplaceAllString(read(path), "${1}999"))
}

func succeed(t *testing.T, r harness.Result) string {
	t.Helper()
	if r.Code != 0 {
		t.Fatalf("exit code %d\n%s%s", r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// inAFarYear runs a test with a clock that says 2080.
func inAFarYear(t *testing.T, test func(t *testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Date(2080, 1, 1, 0, 0, 0, 0, time.UTC)))
		test(t)
	})
}

func TestAnEmbeddedStoreOfEveryReleaseReadsWhole(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		inAFarYear(t, func(t *testing.T) { answersOf(t, d.path("gateway"), "").include(t, d.recorded("answers.json")) })
	})
}

func TestARedisOfEveryReleaseReadsWhole(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		answersOf(t, d.path("gateway"), testbed.Redis(t, "--dir", d.path("redis")).URL).include(t, d.recorded("answers.json"))
	})
}

func TestABackupOfEveryReleaseRestoresWhole(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		dir := t.TempDir()
		expect.OK(os.CopyFS(filepath.Join(dir, "credentials"), os.DirFS(d.path("gateway", "credentials"))))
		succeed(t, harness.Run(t, "yakgate", harness.Flags("restore", d.path("backup"), "--data-dir", dir)))
		answersOf(t, dir, "").include(t, d.recorded("answers.json").where(func(place string) bool {
			// A restore puts a waiting job in doubt, and the webhook read on after the backup.
			return place != "job waiting: .state" && place != "webhooks: .webhooks[0].cursor"
		}))
	})
}

func TestExportsAndReceiptsOfEveryReleaseVerify(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		inAFarYear(t, func(t *testing.T) {
			pin, exported := expect.Must(keyring.Open(d.path("gateway"), nil)).Pin(), answers{}
			report, err := receipt.VerifyEvents(strings.NewReader(read(d.path("export.jsonl"))), pin, exported.addEvent)
			if err != nil || !report.GetOk() {
				t.Errorf("the export: %v, %v", report, err)
			}
			exported.include(t, d.recorded("answers.json").where(isEvent))
			report, err = receipt.Verify(strings.NewReader(read(d.path("receipt.json"))), pin)
			if job := report.GetJob(); err != nil || !report.GetOk() || job.GetIdempotencyKey() != "done" || job.GetAnswer().GetSummary() != "noted hello" {
				t.Errorf("the receipt: %v, %v", report, err)
			}
		})
	})
}

func TestAnInstallationOfEveryReleaseGoesOnWorking(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		g := harness.New(t, harness.Flags("--recovery-window", "3650d", "--event-retention", "1s"))
		expect.OK(os.CopyFS(g.Dir, os.DirFS(d.path("gateway"))))
		pin := expect.Must(keyring.Open(g.Dir, nil)).Pin()
		g.Start()
		testbed.Eventually(t, "the old events to leave the store", func() bool {
			return len(g.Events(&apiv1.EventFilter{Types: []string{audit.AgentEnrolled}})) == 0
		})

		reader := expect.Must(client.LoadProfile(d.path("reader.json")))
		reader.Address = g.APIAddr
		expect.OK(reader.Save(d.path("reader.json")))
		if listed := succeed(t, g.CLI("agent", "list", "--profile", d.path("reader.json"))); !strings.Contains(listed, agentName) {
			t.Errorf("the old profile sees:\n%s", listed)
		}

		// The agent has no token, and only its journal knows the job "forgotten".
		startAgent(t, g, d.path("agent"), "", func(ctx context.Context, job command.Job, args noteArgs) (command.Result, error) {
			if args.Text == "once" || args.Password != "made-up" {
				t.Errorf("the agent ran %+v", args)
			}
			return note(ctx, job, args)
		})
		again := g.Await(g.Enqueue(noteJob("forgotten", "once")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
		if result := again.GetResult(); !result.GetReplayed() || result.GetSummary() != "noted once" {
			t.Errorf("the old job's key gave %v", again)
		}
		g.Await(g.Enqueue(noteJob("new", "today")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)

		// The old events are only in the audit folder's segments.
		export, found := succeed(t, g.CLI("audit", "export", "--out", "-")), answers{}
		report, err := receipt.VerifyEvents(strings.NewReader(export), pin, found.addEvent)
		if err != nil || !report.GetOk() {
			t.Errorf("a new export: %v, %v", report, err)
		}
		found.include(t, d.recorded("answers.json").where(isEvent))

		succeed(t, g.CLI("rotate")) // which takes the root's key
	})
}

// The stores, backups, segments, profiles, the journal and a container's labels have such tests in their own packages.
func TestAFileOfANewerFormatIsRefused(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		pin := expect.Must(keyring.Open(d.path("gateway"), nil)).Pin()
		verify := func(file string) error { return expect.Err(receipt.Verify(strings.NewReader(read(file)), pin)) }
		runAgent := func(string) error {
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			return expect.Must(agent.New(agentConfig(t, d.path("agent"), testbed.FreeAddr(t), "", note))).Run(ctx)
		}
		for name, open := range map[string]func(file string) error{
			"gateway/credentials/keyring.json": func(string) error { return expect.Err(keyring.Open(d.path("gateway"), nil)) },
			"agent/identity.json":              runAgent,
			"agent/credentials.json":           runAgent,
			"export.jsonl":                     verify,
			"receipt.json":                     verify,
		} {
			text := read(d.path(name))
			expect.Fault(t, open(makeNewer(d.path(name))), fault.UnsupportedVersion, "format 999")
			write(d.path(name), text)
		}
	})
}
