package rollout

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout/blob"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestBadInputIsRefusedAndNothingIsStored(t *testing.T) {
	run(t, 0, func(t *testing.T, s *site) {
		type req = apiv1.ApplyConfigRequest
		for words, change := range map[string]func(*req){
			"not valid YAML: line 2":   func(r *req) { r.Content = "a: 1\n b: 2\n" },
			"not valid JSON: line 2":   func(r *req) { r.Kind, r.Content = "pipeline", "{\n\"a\": 1,}" },
			"it is empty":              func(r *req) { r.Content = "# nothing\n" },
			`name: "../x"`:             func(r *req) { r.Name = "../x" },
			`path: "a/b"`:              func(r *req) { r.Path = "a/b" },
			`path: "etc/../x"`:         func(r *req) { r.Kind, r.Path = "file", "etc/../x" },
			`path: "/etc/passwd"`:      func(r *req) { r.Kind, r.Path = "", "/etc/passwd" },
			`did you mean "pipeline"`:  func(r *req) { r.Kind = "pipelin" },
			"needs one of file":        func(r *req) { r.Kind = "" },
			"assigned to nobody":       func(r *req) { r.Selector = " " },
			"not both":                 func(r *req) { r.All = true },
			"at least one target":      func(r *req) { r.Plan.MaxParallel = "0" },
			"canary: \"some\"":         func(r *req) { r.Plan.Canary = "some" },
			"kind pipeline is YAML or": func(r *req) { r.Kind, r.Format = "pipeline", "text" },
		} {
			r := request("main", "a: 1")
			change(r)
			refused(s.ApplyConfig(s.ctx, s.owner, r))(t, fault.InvalidArgs, words)
		}
		if records := expect.Must(s.Store.Scan(s.ctx, store.PartitionOf(s.owner.TenantID), store.Range{Prefix: "item", Limit: 1})); len(records) > 0 {
			t.Errorf("%s was stored", records[0].Key)
		}
		s.settle(request("main", "a: 1"))
		refused(s.ApplyConfig(s.ctx, s.owner, &req{Name: "Main", Kind: "instance", Content: "a: 1"}))(t, fault.Conflict, "cannot change")
	})
}

func TestOldVersionsGoButNotThoseInUse(t *testing.T) {
	run(t, 0, func(t *testing.T, s *site) {
		for i := range ItemVersions + 2 {
			s.settle(request("main", fmt.Sprint("a: ", i+1)))
		}
		got := expect.Must(s.GetConfig(s.ctx, s.owner, &apiv1.GetConfigRequest{Name: "main", Version: "3"}))
		if len(got.GetConfig().GetVersions()) != ItemVersions || got.GetContent() != "a: 3" {
			t.Errorf("got %v", got)
		}
		refused(s.GetConfig(s.ctx, s.owner, &apiv1.GetConfigRequest{Name: "main", Version: "2"}))(t, fault.NotFound, "no version")
	})
}

func TestDriftShowsAsADifferenceAndViewersSeeNoSecret(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		viewer := access.Principal{TenantID: s.owner.TenantID, Role: apiv1.Role_ROLE_VIEWER}
		s.settle(request("main", "out:\n  port: 1\n  api_key: first-secret\n"))
		drift := func(p access.Principal, effective string) *apiv1.Drift {
			expect.OK(s.Report(s.ctx, s.collectors[0].server, Report{Effective: map[string][]byte{"": []byte(effective)}}))
			return expect.Must(s.ListDrift(s.ctx, p, &apiv1.ListDriftRequest{Name: "main"})).GetAgents()[0]
		}
		if d := drift(s.owner, "own: true\nout: {api_key: first-secret, port: 1, more: 2}"); d.GetState() != apiv1.DriftState_DRIFT_STATE_IN_SYNC {
			t.Errorf("an agent's own settings count as drift: %v", d)
		}
		if d := drift(viewer, "out: {api_key: other-secret, port: 1}"); d.GetState() != apiv1.DriftState_DRIFT_STATE_DRIFTED || d.GetDiff() != "" {
			t.Errorf("got %v", d)
		}
		if d := drift(viewer, "out: 1\nout: 2"); !strings.Contains(d.GetReason(), `line 2: mapping key "out"`) {
			t.Errorf("got %v", d)
		}
		const changed = "out: {api_key: other-secret, port: 2}"
		if d := drift(s.owner, changed); !strings.Contains(d.GetDiff(), "+  api_key: other-secret\n+  port: 2") {
			t.Errorf("got %v", d)
		}
		shown := fmt.Sprint(drift(viewer, changed),
			expect.Must(s.GetConfig(s.ctx, viewer, &apiv1.GetConfigRequest{Name: "main"})),
			expect.Must(s.GetEffectiveConfig(s.ctx, viewer, &apiv1.GetEffectiveConfigRequest{Name: "c0"})))
		if strings.Contains(shown, "-secret") || !strings.Contains(shown, "port: 2") {
			t.Errorf("a viewer sees %s", shown)
		}
		if guess := expect.Must(s.DiffConfig(s.ctx, viewer, &apiv1.DiffConfigRequest{Name: "main", Content: "out:\n  port: 1\n  api_key: guess\n"})); guess.GetDiff() != "" {
			t.Errorf("a viewer can test guesses: %v", guess)
		}
		for _, r := range expect.Must(store.ScanAcross(s.ctx, s.Store, store.Range{Limit: 1000})) {
			if bytes.Contains(r.Value, []byte("-secret")) {
				t.Errorf("%s holds a secret in the clear", r.Key)
			}
		}
	})
}

func TestALimitedKeyReachesOnlyItsOwnAgentsAndItems(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		team := access.Principal{TenantID: s.owner.TenantID, Role: apiv1.Role_ROLE_OPERATOR, Selector: expect.Must(selector.Parse("name=c1"))}
		s.after(ages, expect.Must(s.ApplyConfig(s.ctx, team, request("ours", "a: 1"))), "succeeded: c1=succeeded")
		wide := s.apply(request("wide", "b: 1"))
		refused(s.GetConfig(s.ctx, team, &apiv1.GetConfigRequest{Name: "wide"}))(t, fault.NotFound, "no config")
		refused(s.ApplyConfig(s.ctx, team, request("wide", "b: 2")))(t, fault.Forbidden, "wider reach")
		refused(s.AbortRollout(s.ctx, team, &apiv1.AbortRolloutRequest{Id: wide.GetId()}))(t, fault.NotFound, "no roll-out")
		refused(s.GetRollout(s.ctx, accesstest.Owner("another"), &apiv1.GetRolloutRequest{Id: wide.GetId()}))(t, fault.NotFound, "no roll-out")
		if listed := expect.Must(s.ListConfigs(s.ctx, team, nil)).GetConfigs(); len(listed) != 1 {
			t.Errorf("it lists %v", listed)
		}
		first := expect.Must(s.ListRollouts(s.ctx, s.owner, &apiv1.ListRolloutsRequest{PageSize: 1}))
		second := expect.Must(s.ListRollouts(s.ctx, s.owner, &apiv1.ListRolloutsRequest{PageSize: 1, PageToken: first.GetNextPageToken()}))
		if first.GetRollouts()[0].GetName() != "wide" || second.GetRollouts()[0].GetName() != "ours" || second.GetNextPageToken() != "" {
			t.Errorf("the pages are %v and %v", first, second)
		}
		team.CommandTypes = []string{"PING"}
		refused(s.ApplyConfig(s.ctx, team, request("ours", "a: 2")))(t, fault.Forbidden, "may run only PING")

		expect.Must(s.Fleet.Revoke(s.ctx, fleet.Caller{TenantID: s.owner.TenantID}, &apiv1.RevokeAgentRequest{Name: "c1"}))
		refused(s.Desired(s.ctx, s.collectors[1].server))(t, fault.WrongState, "revoked")
	})
}

func TestAPackageIsUploadedInPiecesCheckedAndFreedWithItsLastVersion(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		content := make([]byte, 2*blob.ChunkBytes+10)
		expect.Must(rand.NewChaCha8([32]byte{}).Read(content))
		sum := sha256.Sum256(content)
		hash := hex.EncodeToString(sum[:])
		upload := func(offset int, data []byte) (int64, error) {
			reply, err := s.UploadPackage(s.ctx, s.owner, &apiv1.UploadPackageRequest{Sha256: hash, Size: int64(len(content)), Offset: int64(offset), Data: data})
			return reply.GetReceived(), err
		}
		add := func(version string, signature ...byte) (*apiv1.Item, error) {
			return s.AddPackage(s.ctx, s.owner, &apiv1.AddPackageRequest{Name: "plugin", Kind: "addon", Version: version, Sha256: hash, Signature: signature})
		}
		chunks := func() int {
			return len(expect.Must(s.Store.Scan(s.ctx, store.PartitionOf(s.owner.TenantID), store.Range{Prefix: "blob-chunk/", Limit: 10})))
		}
		refused(upload(0, make([]byte, len(content))))(t, fault.InvalidArgs, "was dropped")
		refused(upload(0, content[:10]))(t, fault.InvalidArgs, "multiple of")
		expect.Must(upload(0, content[:blob.ChunkBytes]))
		expect.OK(blob.Sweep(s.ctx, s.Store, store.PartitionOf(s.owner.TenantID), time.Now().Add(2*blob.UploadRetention)))
		if expect.Must(upload(0, nil)) != 0 || chunks() != 0 {
			t.Error("an abandoned upload was kept")
		}
		expect.Must(upload(0, content[:blob.ChunkBytes]))
		refused(add("1.0"))(t, fault.NotFound, "no completely uploaded package")
		if repeated := expect.Must(upload(0, content[:blob.ChunkBytes])); repeated != blob.ChunkBytes {
			t.Fatalf("a repeated piece left it at %d", repeated)
		}
		expect.Must(upload(blob.ChunkBytes, content[blob.ChunkBytes:]))
		for _, version := range []string{"1.0", "1.0", "1.1"} {
			expect.Must(add(version))
		}
		refused(add("1.0", 1))(t, fault.Conflict, "never changes")
		expect.OK(blob.Sweep(s.ctx, s.Store, store.PartitionOf(s.owner.TenantID), time.Now().Add(2*blob.UploadRetention)))

		s.after(ages, expect.Must(s.AssignPackage(s.ctx, s.owner, &apiv1.AssignPackageRequest{Name: "plugin", All: true, Plan: plan()})), "succeeded: c0=succeeded")
		drop := &apiv1.DeletePackageVersionRequest{Name: "plugin", Version: "1.1"}
		refused(s.DeletePackageVersion(s.ctx, s.owner, drop))(t, fault.WrongState, "is assigned")
		drop.Version = "1.0"
		expect.Must(s.DeletePackageVersion(s.ctx, s.owner, drop))

		reader := expect.Must(s.OpenPackage(s.ctx, s.owner.TenantID, expect.Must(s.Desired(s.ctx, s.collectors[0].server))[0].SHA256))
		expect.Must(reader.Seek(blob.ChunkBytes-3, io.SeekStart))
		if !bytes.Equal(expect.Must(io.ReadAll(reader)), content[blob.ChunkBytes-3:]) {
			t.Error("the range is not what was uploaded")
		}
		refused(s.OpenPackage(s.ctx, "another", sum[:]))(t, fault.NotFound, "no completely uploaded package")
		s.after(ages, expect.Must(s.DeletePackage(s.ctx, s.owner, &apiv1.DeletePackageRequest{Name: "plugin", Plan: plan()})), "succeeded: c0=succeeded")
		if chunks() != 0 {
			t.Error("the content outlived its package")
		}
	})
}

func TestATenantsUploadsHaveALimit(t *testing.T) {
	run(t, 0, func(t *testing.T, s *site) {
		begin := func(i int) (*apiv1.UploadPackageResponse, error) {
			return s.UploadPackage(s.ctx, s.owner, &apiv1.UploadPackageRequest{Sha256: fmt.Sprintf("%064x", i), Size: wirelimit.PackageBytes})
		}
		for i := range blob.TenantPackageBytes / wirelimit.PackageBytes {
			expect.Must(begin(i))
		}
		refused(begin(99))(t, fault.LimitExceeded, "makes room")
	})
}

func TestEndedRollOutsAndDecommissionedServersLeaveNothing(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		s.settle(request("main", "a: 1"))
		for _, c := range s.collectors {
			expect.OK(s.Report(s.ctx, c.server, Report{Effective: map[string][]byte{"": []byte("a: 1")}}))
		}
		expect.Must(s.Fleet.Decommission(s.ctx, fleet.Caller{TenantID: s.owner.TenantID}, "c0"))
		left := func(now time.Time, prefix string) int {
			for p := range store.Partition(store.Partitions) {
				expect.OK(s.prune(s.ctx, p, now))
			}
			return len(expect.Must(store.ScanAcross(s.ctx, s.Store, store.Range{Prefix: prefix, Limit: 10})))
		}
		now := time.Now()
		got := fmt.Sprint(left(now, "standing/"), left(now, "effective/"), left(now, "rollout"), left(now.Add(2*RolloutRetention), "rollout"))
		if got != "1 1 3 0" || len(expect.Must(s.Desired(s.ctx, s.collectors[1].server))) != 1 {
			t.Errorf("the numbers of records left are %s", got)
		}
	})
}
