//go:build linux

package recovery_test

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
)

// orderKey makes a backend's key, and returns its file and its public half.
func (s *site) orderKey() (file, public string) {
	s.t.Helper()
	file = filepath.Join(s.t.TempDir(), "order.pem")
	return file, strings.TrimSpace(s.CLI("key", "order", file).Stdout)
}

func (s *site) backend(options ...client.Option) *client.Client {
	s.t.Helper()
	profile, err := client.LoadProfile(s.Profile)
	check(s.t, err)
	c, err := client.New(profile, options...)
	check(s.t, err)
	s.t.Cleanup(func() { _ = c.Close() })
	return c
}

// secretMark is the args of a command that tells the witness of a word, which it
// gets as a secret.
func (s *site) secretMark(word string) string {
	args, err := json.Marshal(struct {
		Command string            `json:"command"`
		Secrets map[string]string `json:"secret_env"`
	}{s.witness.Mark("$WORD"), map[string]string{"WORD": word}})
	check(s.t, err)
	return string(args)
}

func TestAnAgentWithAPinnedKeyRunsOnlyWhatTheCLISignedWithIt(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	key, public := s.orderKey()
	otherKey, _ := s.orderKey()
	for _, name := range []string{"web-1", "web-2"} {
		s.Agent(name, harness.Flags("--order-key", public))
	}
	run := func(code int, word string, more ...string) string {
		return s.cli(code, append([]string{"run", "SHELL", "--key", word, "--args", s.secretMark(word)}, more...)...)
	}

	wantText(t, run(1, "invented", "--to", "web-1"), "ERR_INVALID_SIGNATURE", "--sign-key")
	wantText(t, run(1, "forged", "--to", "web-1", "--sign-key", otherKey), "ERR_INVALID_SIGNATURE")
	wantText(t, run(1, "invented-batch", "--all"), "2 failed", "--sign-key")
	wantText(t, s.cli(1, "run", "PING", "--to", "web-1"), "ERR_INVALID_SIGNATURE")
	// A repeat is signed anew, and is still the same request.
	for range 2 {
		run(0, "signed", "--to", "web-1", "--sign-key", key, "--lane", "deploys", "--timeout", "2m")
		run(0, "signed-batch", "--all", "--sign-key", key, "--max-parallel", "1")
	}
	if got := strings.Join(s.marks(), " "); got != "signed signed-batch signed-batch" {
		t.Errorf("the witness saw %s", got)
	}

	id := strings.TrimSpace(s.CLI("run", "PING", "--to", "web-2", "--sign-key", key, "--detach").Stdout)
	orderedBy := s.Await(id, succeeded).GetOrderedBy()
	wantText(t, s.cli(0, "audit", "verify", write(t, "receipt.json", s.CLI("job", "receipt", id).Stdout)), public, "by "+orderedBy)
}

func TestOrdersThatTheGoClientSignedCannotBeChangedAndOutlastARotation(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		s := newSite(t, store)
		file, public := s.orderKey()
		key, err := client.LoadOrderKey(file)
		check(t, err)
		backend := s.backend(client.WithOrderKey(key))
		pinned, unpinned := s.Agent("pinned", harness.Flags("--order-key", public)), s.Agent("unpinned")

		for name, change := range map[string]func(*apiv1.EnqueueJobRequest){
			"server": func(r *apiv1.EnqueueJobRequest) { r.ServerId = unpinned.ServerID },
			"key":    func(r *apiv1.EnqueueJobRequest) { r.IdempotencyKey = "again" },
			"secret": func(r *apiv1.EnqueueJobRequest) { r.ArgsJson = s.secretMark("changed") },
		} {
			req, err := backend.Sign(s.Context(), key, &apiv1.EnqueueJobRequest{ServerId: pinned.Name, Type: "SHELL", ArgsJson: s.secretMark("meant")})
			check(t, err)
			change(req)
			if _, err := s.Client.Enqueue(s.Context(), req); !fault.Is(err, fault.InvalidArgs) {
				t.Errorf("an order with another %s got %v", name, err)
			}
		}
		if code := s.Await(s.send(pinned, "invented"), rejected).GetError().GetCode(); code != agentv1.ErrorCode_ERR_INVALID_SIGNATURE {
			t.Errorf("the gateway's own order got %s", code)
		}

		batch, err := backend.StartBatch(s.Context(), &apiv1.CreateBatchRequest{All: true, Type: "SHELL", ArgsJson: s.secretMark("batch")})
		check(t, err)
		s.cli(0, "batch", "watch", batch.GetId())
		var ids []string
		for _, a := range []*harness.Agent{pinned, unpinned} {
			a.Stop()
			job, err := backend.Enqueue(s.Context(), &apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHELL", ArgsJson: s.secretMark("waited")})
			check(t, err)
			ids = append(ids, job.GetId())
		}
		for range phases() {
			s.cli(0, "rotate")
		}
		pinned.Start()
		unpinned.Start()
		for _, id := range ids {
			s.Await(id, succeeded)
		}
		if got := strings.Join(s.marks(), " "); got != "batch batch waited waited" {
			t.Errorf("the witness saw %s", got)
		}
	})
}
