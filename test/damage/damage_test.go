// Package damage tests what the built gateway does with a damaged store, and with too little address space.
package damage

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const succeeded, unknown = apiv1.JobState_JOB_STATE_SUCCEEDED, apiv1.JobState_JOB_STATE_UNKNOWN

// replaceStored replaces text in the records of a stopped gateway, past their checksums.
func replaceStored(t *testing.T, g *harness.Gateway, redisURL, old, damaged string) {
	replace := func(data []byte) []byte { return bytes.ReplaceAll(data, []byte(old), []byte(damaged)) }
	if redisURL == "" {
		path := filepath.Join(g.Dir, "store.db")
		expect.OK(os.WriteFile(path, replace(expect.Must(os.ReadFile(path))), 0o600))
		return
	}
	s := expect.Must(redisstore.Open(t.Context(), redisstore.Options{URL: redisURL}))
	defer s.Close()
	for p := range store.Partition(store.Partitions) {
		for r, err := range store.All(t.Context(), s, p, store.Range{Limit: 100}) {
			expect.OK(err)
			write := store.Write{Key: r.Key, Value: replace(r.Value)}
			expect.OK(s.Commit(t.Context(), store.Commit{ID: store.NewVersion(), Partition: p, Writes: []store.Write{write}}))
		}
	}
}

func wantResult(t *testing.T, r harness.Result, code int, words ...string) {
	t.Helper()
	for _, word := range words {
		if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, word) {
			t.Fatalf("want the exit code %d and %q, got %d:\n%s%s", code, word, r.Code, r.Stdout, r.Stderr)
		}
	}
}

func TestDamageIsNamedEverywhereAndOtherJobsGoOn(t *testing.T) {
	for _, kind := range []string{"embedded", "redis"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			var redisURL string
			if kind == "redis" {
				redisURL = testbed.Redis(t).URL
			}
			g, witness := harness.Start(t, harness.Store(redisURL)), harness.NewWitness(t)
			maintain := func(args ...string) harness.Result {
				if redisURL != "" {
					args = append(args, "--store", redisURL)
				}
				return harness.Run(t, "yakgate", harness.Flags(args...), harness.Flags("--data-dir", g.Dir))
			}
			doctor := func() harness.Result {
				return maintain("doctor", "--ops-listen", g.OpsAddr, "--agent-listen", g.AgentAddr, "--api-listen", g.APIAddr)
			}
			a := g.Agent("web")
			a.Stop()
			enqueue := func(word, lane string) string {
				req := a.Shell(witness.Mark(word))
				req.Lane = lane
				req.IdempotencyKey = "job-" + strings.ToUpper(word)
				return g.Enqueue(req).GetId()
			}
			flipped, lost, behind, other := enqueue("flipped", "a"), enqueue("ruined", "a"), enqueue("behind", "a"), enqueue("other", "b")
			wantResult(t, doctor(), 0, "are intact")
			g.Stop()
			replaceStored(t, g, redisURL, "echo flipped", "echo glipped")
			replaceStored(t, g, redisURL, "echo ruined", "echo broken")
			wantResult(t, doctor(), 1, "job/"+flipped+": one bit is wrong", "job/"+lost+": it does not match", "yakgate repair")

			// The gateway finds the damage although nobody asks for those jobs.
			g.Start()
			testbed.Eventually(t, "the damage to be counted", func() bool {
				_, metrics := g.Ops("/metrics")
				return strings.Contains(metrics, "\nyakgate_store_damaged 2\n")
			})
			if status, body := g.Ops("/readyz"); status != 200 || !strings.Contains(body, "damaged") || !strings.Contains(g.Log(), lost) {
				t.Errorf("/readyz gives %d %q, and the log is:\n%s", status, body, g.Log())
			}
			a.Start()
			g.Await(flipped, succeeded)
			g.Await(other, succeeded)
			wantResult(t, g.CLI("job", "get", lost), 1, "job/"+lost, "yakgate repair")
			wantResult(t, g.CLI("job", "list"), 0, lost, behind)
			wantResult(t, g.CLI("backup", "--out", filepath.Join(t.TempDir(), "backup")), 1, "job/"+lost)
			wantResult(t, doctor(), 1, "job/"+lost)
			wantResult(t, maintain("repair"), 1, "stop it")

			g.Stop()
			wantResult(t, maintain("repair"), 0, "job/"+lost, "set aside", "the job is now unknown")
			g.Start()
			g.Await(behind, succeeded)
			g.Await(enqueue("ruined", "a"), unknown)
			wantResult(t, doctor(), 0, "are intact")
			wantResult(t, g.CLI("job", "receipt", lost), 1, "damaged")
			ran := fmt.Sprint(witness.Count("flipped"), witness.Count("ruined")+witness.Count("broken"), witness.Count("behind"))
			if repairs := g.Events(&apiv1.EventFilter{Types: []string{audit.StoreRepaired}}); ran != "1 0 1" || len(repairs) != 1 {
				t.Errorf("the commands ran %s times, and the repair's events are %v", ran, repairs)
			}
		})
	}
}

func TestAGatewayStartsInALimitedAddressSpaceOrNamesTheLimit(t *testing.T) {
	t.Parallel()
	limited := filepath.Join(t.TempDir(), "limited")
	script := fmt.Sprintf("#!/bin/sh\nulimit -v %d\nexec '%s' \"$@\"\n", 8<<20, harness.Binary(t, "yakgate"))
	expect.OK(os.WriteFile(limited, []byte(script), 0o700)) //nolint:gosec // It is a program.
	g := harness.Start(t, harness.Executable(limited))
	g.Await(g.Enqueue(g.Agent("web").Shell("true")).GetId(), succeeded)
	g.Stop()

	// The file now is larger than the address space, though it takes no more room on the disk.
	expect.OK(os.Truncate(filepath.Join(g.Dir, "store.db"), 9<<30))
	wantResult(t, harness.Run(t, "yakgate", harness.Executable(limited), harness.Flags("serve", "--data-dir", g.Dir,
		"--ops-listen", g.OpsAddr, "--agent-listen", g.AgentAddr, "--api-listen", g.APIAddr)), 1, "ulimit -v")
}
