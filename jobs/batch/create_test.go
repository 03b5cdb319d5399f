package batch

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	secret     = "hunter2-hunter2"
	secretArgs = `{"command":"true","stdin":"` + secret + `"}`
)

func TestBadRequestsAreRefusedByNameAndStoreNothing(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		for words, req := range map[string]*apiv1.CreateBatchRequest{
			`no agent (did you mean "env"?)`:  {Selector: "evn=prod"},
			`no agent (did you mean "prod"?)`: {Selector: "env in (prdo,staging)"},
			"matches no agent;":               {Selector: "env=prod,!name"},
			"set all":                         {Selector: " "},
			"not both":                        {All: true},
			`did you mean "SHELL"`:            {Type: "SHEL"},
			"command":                         {Type: "SHELL"},
			"max_parallel":                    {MaxParallel: "0%"},
			"max_failures":                    {MaxFailures: "some"},
			"canary":                          {Canary: "120%"},
			"metadata":                        {Metadata: map[string]string{MetadataKey: "x"}},
		} {
			expect.Fault(t, remedy.ForCLI(expect.Err(s.CreateBatch(s.ctx, s.owner, shell(req)))), fault.InvalidArgs, words)
			expect.Fault(t, remedy.ForCLI(expect.Err(s.PreviewBatch(s.ctx, s.owner, &apiv1.PreviewBatchRequest{Batch: req}))), fault.InvalidArgs, words)
		}
		if writes := s.db.take().writes; writes > 0 {
			t.Errorf("%d records were written", writes)
		}
		for range OpenBatches {
			s.submit(&apiv1.CreateBatchRequest{})
		}
		expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, s.owner, shell(&apiv1.CreateBatchRequest{}))), fault.LimitExceeded, "running or paused")
	})
}

func TestARepeatGetsTheFirstBatchWithItsFrozenTargets(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		id := s.submit(&apiv1.CreateBatchRequest{IdempotencyKey: "k"})
		s.enrol()
		if again := s.submit(&apiv1.CreateBatchRequest{IdempotencyKey: "k", Selector: "env = prod", Type: "shell", ArgsJson: `{ "command": "true" }`}); again != id {
			t.Errorf("got %s, and then %s", id, again)
		}
		s.expect(id, "running: h0=pending")
		for _, other := range []*apiv1.CreateBatchRequest{{Selector: "env"}, {Type: "PING"}, {MaxFailures: "1"}} {
			other.IdempotencyKey = "k"
			expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, s.owner, shell(other))), fault.Conflict, id)
		}
	})
}

func TestAKeyReachesOnlyTheBatchesThatItCouldHaveMade(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		narrow, pinger := s.key(&apiv1.CreateKeyRequest{Selector: "name=h1"}), s.key(&apiv1.CreateKeyRequest{CommandTypes: []string{"PING"}})
		wide, own := s.submit(&apiv1.CreateBatchRequest{}), expect.Must(s.CreateBatch(s.ctx, narrow, shell(&apiv1.CreateBatchRequest{}))).GetId()
		s.expect(own, "running: h1=pending")
		if listed := expect.Must(s.ListBatches(s.ctx, narrow, &apiv1.ListBatchesRequest{})).GetBatches(); len(listed) != 1 || listed[0].GetId() != own {
			t.Errorf("the narrow key lists %v", listed)
		}
		expect.Must(s.Access.CreateTenant(s.ctx, s.owner, &apiv1.CreateTenantRequest{Name: "other"}))
		stranger := expect.Must(s.Access.Authenticate(s.ctx, s.ownerKey, "other"))
		cancel := &apiv1.CancelBatchRequest{Id: wide}
		expect.Fault(t, expect.Err(s.CancelBatch(s.ctx, stranger, cancel)), fault.NotFound, wide)
		expect.Fault(t, expect.Err(s.CancelBatch(s.ctx, narrow, cancel)), fault.NotFound, wide)
		expect.Fault(t, expect.Err(s.CancelBatch(s.ctx, pinger, cancel)), fault.Forbidden, "only PING")
		expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, pinger, shell(&apiv1.CreateBatchRequest{}))), fault.Forbidden, "only PING")
	})
}

func TestSecretArgsAreInNoRecordOrReply(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.start()
		b := s.expect(s.submit(&apiv1.CreateBatchRequest{Type: "SHELL", ArgsJson: secretArgs}), "running: h0=running")
		if text := b.String(); strings.Contains(text, secret) || !strings.Contains(text, commandspec.Redacted) {
			t.Errorf("the reply is %s", text)
		}
		for _, r := range expect.Must(store.ScanAcross(s.ctx, s.Store, store.Range{Limit: 1000})) {
			if bytes.Contains(r.Value, []byte(secret)) {
				t.Errorf("%s holds the secret", r.Key)
			}
		}
	})
}

func TestATargetThatWasEditedInTheStoreGetsNoJob(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		at := ref{s.owner.TenantID, s.submit(&apiv1.CreateBatchRequest{Selector: "name=h0"})}
		key := expect.Must(s.load(s.ctx, at)).targetSet().key(0)
		expect.OK(store.Update(s.ctx, s.Store, at.partition(), func(tx *store.Txn) error {
			value, _, err := tx.Get(s.ctx, key)
			from, to := s.hosts[0].identity.ServerID, s.hosts[1].identity.ServerID
			tx.Put(key, bytes.ReplaceAll(value, []byte(from), []byte(to)))
			return err
		}))
		s.start()
		time.Sleep(time.Minute)
		expect.Fault(t, expect.Err(s.GetBatch(s.ctx, s.owner, &apiv1.GetBatchRequest{Id: at.id})), fault.InvalidSignature, "not written by a gateway")
		if got := s.hosts[1].jobs(); len(got) > 0 {
			t.Errorf("got %v", got)
		}
	})
}

func TestEachTargetsJobCarriesItsOwnSignedOrder(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
		req := shell(&apiv1.CreateBatchRequest{Type: "SHELL", ArgsJson: secretArgs, ExpiresSec: 60})
		preview := expect.Must(s.PreviewBatch(s.ctx, s.owner, &apiv1.PreviewBatchRequest{Batch: req}))
		sign := func(args string) (orders []*apiv1.BatchOrder) {
			for _, target := range preview.GetTargets() {
				signed := expect.Must(client.SignRequest(key, preview.GetTenantId(), target.GetServerId(), commandspec.MustBuiltin("SHELL"),
					&apiv1.EnqueueJobRequest{Type: "SHELL", ArgsJson: args, ExpiresSec: 3000}, time.Now()))
				orders = append(orders, &apiv1.BatchOrder{Order: signed.GetOrder(), OrderSalt: signed.GetOrderSalt()})
			}
			return orders
		}
		good := sign(secretArgs)
		for words, orders := range map[string][]*apiv1.BatchOrder{
			"none for h1":      good[:1],
			"two are for":      {good[0], good[0]},
			"needs a salt":     {good[0], {Order: good[1].GetOrder()}},
			"not say the same": sign(strings.Replace(secretArgs, secret, "another", 1)),
		} {
			req.Orders = orders
			expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, s.owner, req)), fault.InvalidArgs, words)
		}

		req.Orders = good
		s.start()
		id := s.submit(req)
		for i, job := range s.expect(id, "running: h0=running h1=running").GetJobs() {
			if stored := expect.Must(s.Jobs.Record(s.ctx, s.owner, job.GetId())).GetOrder(); !bytes.Equal(stored.GetOrder(), good[i].GetOrder().GetOrder()) {
				t.Errorf("job %d has another order", i)
			}
		}
		s.hosts[0].succeed()
		time.Sleep(time.Minute) // h1's order would let it wait much longer
		s.expect(id, "failed: h0=succeeded h1=silent")
		if s.hosts[1].begin() {
			t.Error("a job started after its host was given up")
		}

		retry := &apiv1.RetryBatchRequest{Id: id}
		expect.Fault(t, expect.Err(s.RetryBatch(s.ctx, s.owner, retry)), fault.InvalidArgs, "needs new ones")
		retry.Orders = good
		expect.Fault(t, expect.Err(s.RetryBatch(s.ctx, s.owner, retry)), fault.InvalidArgs, "new key")
		retry.Orders = sign(secretArgs)
		s.expect(expect.Must(s.RetryBatch(s.ctx, s.owner, retry)).GetId(), "running: h1=running")
	})
}

func TestALargeBatchIsPagedAndAWaveWritesOnlyItsOwnTargets(t *testing.T) {
	const size = 2*ChunkTargets + 500
	run(t, 1, func(t *testing.T, s *site) {
		model := expect.Must(s.Fleet.Record(s.ctx, s.owner.TenantID, s.hosts[0].identity.ServerID))
		copies := map[store.Partition][]store.Write{}
		for range size - 1 {
			server, agent := fleet.Server{TenantID: s.owner.TenantID, ID: uuid.NewString()}, &recordv1.Agent{Agent: proto.CloneOf(model.GetAgent())}
			agent.Agent.ServerId = server.ID
			copies[server.Partition()] = append(copies[server.Partition()], store.Write{Key: server.Key(), Value: expect.Must(proto.Marshal(agent))})
		}
		for p, writes := range copies {
			expect.OK(s.db.Store.Commit(s.ctx, store.Commit{ID: store.NewVersion(), Partition: p, Writes: writes}))
		}
		id := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "5"})
		s.db.take()
		expect.Must(s.newDriver(ref{s.owner.TenantID, id}).step(s.ctx))
		if writes := s.db.take().writes; writes != 6 {
			t.Errorf("a wave of 5 wrote %d records", writes)
		}

		b := expect.Must(s.GetBatch(s.ctx, s.owner, &apiv1.GetBatchRequest{Id: id}))
		targets := b.GetTargets()
		for token := b.GetNextPageToken(); token != ""; {
			page := expect.Must(s.ListBatchTargets(s.ctx, s.owner, &apiv1.ListBatchTargetsRequest{Id: id, PageToken: token, PageSize: 999}))
			targets, token = append(targets, page.GetTargets()...), page.GetNextPageToken()
		}
		distinct := slices.CompactFunc(slices.Clone(targets), func(a, b *apiv1.BatchTarget) bool { return a.GetServerId() == b.GetServerId() })
		if len(b.GetTargets()) != paging.PageSize || len(targets) != size || len(distinct) != len(targets) {
			t.Errorf("the batch has %d targets, and all pages %d, of which %d differ", len(b.GetTargets()), len(targets), len(distinct))
		}
	})
}
