package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/metric/noop"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// rig is the real server with real keys, reached over gRPC through memory, on a clock that moves
// only when everything waits. The domain's work is made up, so that it can hang or never end.
type rig struct {
	*Server
	OpAMP
	Webhooks
	ctx   context.Context
	conn  *grpc.ClientConn
	owner key
	// backups counts the backups that are being written.
	backups atomic.Int32
}

type key struct {
	access.Principal
	// ctx makes calls with the key.
	ctx context.Context
}

func inRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		db, keys := expect.Must(boltstore.Open(filepath.Join(dir, "db"))), expect.Must(keyring.Open(dir, nil))
		defer db.Close()
		rights := access.New(db, keys)
		defer rights.Close()
		r := &rig{ctx: t.Context()}
		r.Server = expect.Must(New(Config{
			Store: db, Access: rights, Jobs: new(engine.Service), OpAMP: r, Webhooks: r, Backup: r.backup,
			Tracing: new(telemetry.Tracing), Meter: noop.Meter{}, Logger: slog.New(slog.DiscardHandler),
		}))
		listener := bufconn.Listen(256 << 10)
		go r.Serve(listener) //nolint:errcheck // it ends with the server
		defer r.GracefulStop()
		r.conn = expect.Must(grpc.NewClient("passthrough:rig", grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithStaticStreamWindowSize(64<<10),
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) })))
		defer r.conn.Close()
		r.owner = r.use(expect.Must(rights.Bootstrap(r.ctx)))
		test(t, r)
	})
}

func (r *rig) use(secret string) key {
	return key{
		expect.Must(r.config.Access.Authenticate(r.ctx, secret, "")),
		metadata.AppendToOutgoingContext(r.ctx, "authorization", "Bearer "+secret),
	}
}

func (r *rig) newKey(req *apiv1.CreateKeyRequest) key {
	req.Name = "k"
	return r.use(expect.Must(r.config.Access.CreateKey(r.ctx, r.owner.Principal, req)).GetSecret())
}

func (r *rig) viewer() key { return r.newKey(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_VIEWER}) }

func (r *rig) backup(_ context.Context, _ access.Principal, w io.Writer) error {
	r.backups.Add(1)
	defer r.backups.Add(-1)
	for {
		if _, err := w.Write(make([]byte, chunkBytes)); err != nil {
			return err
		}
	}
}

// Agent hangs, unless it is asked for a large reply.
func (r *rig) Agent(ctx context.Context, _ access.Principal, name string) (*apiv1.OpampAgent, error) {
	if name == "large" {
		return padded(new(apiv1.OpampAgent), 2<<20), nil
	}
	<-ctx.Done()
	return nil, ctx.Err()
}

func (r *rig) SetConnectionSettings(
	ctx context.Context, _ access.Principal, _ *apiv1.SetConnectionSettingsRequest,
) (*apiv1.ConnectionSettings, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func (r *rig) CreateWebhook(context.Context, access.Principal, *apiv1.CreateWebhookRequest) (*apiv1.CreateWebhookResponse, error) {
	return nil, fault.Retry(fault.Unavailable, "%w", store.ErrUnknown)
}

func padded[M proto.Message](m M, size int) M {
	m.ProtoReflect().SetUnknown(protowire.AppendBytes(protowire.AppendTag(nil, 1000, protowire.BytesType), make([]byte, size)))
	return m
}

// open begins a call, and sends its request unless that is nil. It returns once the server waits.
func (r *rig) open(ctx context.Context, method string, request proto.Message) grpc.ClientStream {
	stream := expect.Must(r.conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method))
	if request != nil {
		_ = errors.Join(stream.SendMsg(request), stream.CloseSend()) // outcome reports any failure
	}
	synctest.Wait()
	return stream
}

// outcome reads a call to its end.
func outcome(stream grpc.ClientStream) error {
	for {
		if err := stream.RecvMsg(new(apiv1.BackupRequest)); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fault.FromStatus(err)
		}
	}
}

const (
	whoAmI      = apiv1.AccessService_WhoAmI_FullMethodName
	revoke      = apiv1.AccessService_RevokeKey_FullMethodName
	getAgent    = apiv1.OpampService_GetOpampAgent_FullMethodName
	setSettings = apiv1.OpampService_SetConnectionSettings_FullMethodName
	backup      = apiv1.AdminService_Backup_FullMethodName
)

var hangs = &apiv1.GetOpampAgentRequest{Name: "hangs"}

func (r *rig) whoAmI(k key) error { return outcome(r.open(k.ctx, whoAmI, new(apiv1.WhoAmIRequest))) }

func (r *rig) revoke(by, k key) error {
	return outcome(r.open(by.ctx, revoke, &apiv1.RevokeKeyRequest{Id: k.KeyID}))
}

// takes fails the test unless a call takes the given time.
func takes(t *testing.T, want time.Duration, call func() error) error {
	t.Helper()
	began := time.Now()
	err := call()
	if took := time.Since(began); took < want || took > want+time.Second/2 {
		t.Errorf("it took %s to end with %v, want %s", took, err, want)
	}
	return err
}

func (r *rig) wantNothingHeld(t *testing.T, k key) {
	t.Helper()
	synctest.Wait()
	a, h := r.admission, k.Holder()
	if held := fmt.Sprint(a.calls.Held(h), a.working.Held(h), a.heavy.Held(h), a.requestBytes.Held(h)); held != "0 0 0 0" {
		t.Errorf("the key still holds these calls, slots, heavy slots and bytes: %s", held)
	}
}

func TestAKeyThatSendsNoRequestsDelaysNoOtherKeyAndIsCut(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		viewer := r.viewer()
		var calls []grpc.ClientStream
		for range 300 {
			calls = append(calls, r.open(viewer.ctx, whoAmI, nil))
		}
		expect.OK(takes(t, 0, func() error { return r.whoAmI(r.owner) }))
		err := takes(t, SmallRequestTime, func() error { return outcome(calls[0]) })
		expect.Fault(t, err, fault.Timeout, "did not arrive")
		err = takes(t, SmallRequestTime, func() error { return outcome(calls[len(calls)-1]) })
		expect.Fault(t, err, fault.Timeout, "did not arrive")
		r.wantNothingHeld(t, viewer)
	})
}

func TestAKeyCanBeRevokedWhileOtherKeysHoldAllOfTheTenantsLimits(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		admin := r.newKey(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ADMIN})
		var stolen key
		for range 7 {
			stolen = r.newKey(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ADMIN, Selector: "env=test"})
			for _, h := range []quota.Holder{stolen.Holder(), holderOf(stolen.Principal, revokeKey)} {
				for r.admission.calls.Take(h, 1) == nil {
					continue
				}
			}
		}
		expect.Fault(t, r.whoAmI(admin), fault.LimitExceeded, "calls in flight")
		for _, by := range []key{admin, r.owner} {
			err := takes(t, 0, func() error {
				return errors.Join(
					outcome(r.open(by.ctx, apiv1.AccessService_ListKeys_FullMethodName, new(apiv1.ListKeysRequest))),
					r.revoke(by, stolen))
			})
			if err != nil {
				t.Error(err)
			}
		}
	})
}

func TestRevokingAKeyEndsItsCallsWhereverTheyAreBlocked(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		k := r.newKey(&apiv1.CreateKeyRequest{Owner: true})
		change := r.open(k.ctx, setSettings, new(apiv1.SetConnectionSettingsRequest))
		calls := map[string]grpc.ClientStream{
			"a read":   r.open(k.ctx, setSettings, nil),
			"its work": r.open(k.ctx, getAgent, hangs),
			"a send":   r.open(k.ctx, backup, new(apiv1.BackupRequest)),
		}
		for range CallsAtWork {
			calls["the queue"] = r.open(k.ctx, whoAmI, nil)
		}
		expect.OK(r.revoke(r.owner, k))
		time.Sleep(access.KeyCache)
		r.wantNothingHeld(t, k)
		if t.Failed() {
			return
		}
		for where, call := range calls {
			if err := outcome(call); !fault.Is(err, fault.Unauthorized) {
				t.Errorf("the call that was blocked in %s ended with %v", where, err)
			}
		}
		expect.Fault(t, outcome(change), fault.OutcomeUnknown, "was revoked")
	})
}

func TestAStreamThatNobodyReadsIsCutAndASlowOneIsNot(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		stream := r.open(r.owner.ctx, backup, new(apiv1.BackupRequest))
		for range 20 {
			time.Sleep(wirelimit.StreamStall - time.Second)
			expect.OK(stream.RecvMsg(new(apiv1.BackupResponse)))
		}
		time.Sleep(wirelimit.StreamStall)
		if r.wantNothingHeld(t, r.owner); r.backups.Load() != 0 {
			t.Fatal("the backup is still being written")
		}
		err := outcome(stream)
		expect.Fault(t, err, fault.Timeout, "read nothing")
		if !fault.IsRetryable(err) {
			t.Error("a client would not resume after it")
		}
	})
}

func TestRepliesThatNobodyReadsCountAgainstTheirKey(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		const size = 2 << 20
		viewer, large := r.viewer(), &apiv1.GetOpampAgentRequest{Name: "large"}
		expect.OK(r.admission.replyBytes.Take(viewer.Holder(), quota.Share(UnreadReplyBytes)-5*size/2))
		before := r.admission.replyBytes.Held(viewer.Holder())
		dropped, drop := context.WithCancel(viewer.ctx)
		defer drop()
		r.open(dropped, getAgent, large)
		unread := r.open(viewer.ctx, getAgent, large)
		expect.Fault(t, outcome(r.open(viewer.ctx, getAgent, large)), fault.LimitExceeded, "unread replies")
		expect.OK(errors.Join(r.whoAmI(viewer), outcome(r.open(r.owner.ctx, getAgent, large)), outcome(unread)))
		drop()
		synctest.Wait()
		if held := r.admission.replyBytes.Held(viewer.Holder()); held != before {
			t.Errorf("%d bytes count after one reply was read and one dropped", held-before)
		}
	})
}

func TestAKeysLargeRequestsAreBoundedAndOthersAreStillServed(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		const size = 2 << 20
		k := r.newKey(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_OPERATOR})
		request := padded(new(apiv1.SetConnectionSettingsRequest), size)
		ctx, stop := context.WithCancel(k.ctx)
		defer stop()
		var last grpc.ClientStream
		for range quota.Share(BytesInFlight) / size {
			last = r.open(ctx, setSettings, request)
		}
		expect.Fault(t, outcome(last), fault.LimitExceeded, "bytes of requests")
		expect.OK(r.whoAmI(k))
		if r.open(r.owner.ctx, setSettings, request); r.admission.requestBytes.Held(r.owner.Holder()) < size {
			t.Error("another key's large request was refused")
		}
		stop()
		r.wantNothingHeld(t, k)
	})
}

func TestAMethodsRowLimitsItsSizeTimeAndRate(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		k := r.newKey(&apiv1.CreateKeyRequest{Owner: true})
		err := outcome(r.open(k.ctx, whoAmI, padded(new(apiv1.WhoAmIRequest), SmallRequestBytes)))
		expect.Fault(t, err, fault.LimitExceeded, "the limit for WhoAmI")

		ctx, cancel := context.WithTimeout(k.ctx, time.Hour)
		defer cancel()
		err = takes(t, CallTime, func() error { return outcome(r.open(ctx, getAgent, hangs)) })
		expect.Fault(t, err, fault.Timeout, "has lasted")

		for range StoreCallBurst {
			r.open(k.ctx, backup, new(apiv1.BackupRequest))
		}
		r.open(r.owner.ctx, backup, new(apiv1.BackupRequest))
		if int(r.backups.Load()) != quota.Share(HeavyCallsAtWork)+1 {
			t.Errorf("%d heavy calls are at work", r.backups.Load())
		}
		err = takes(t, 0, func() error { return outcome(r.open(ctx, backup, nil)) })
		if fault.From(err).RetryAfter() == 0 || !strings.Contains(err.Error(), "times a second") {
			t.Errorf("a call over the rate gave %v", err)
		}
	})
}

func TestACreationThatTheStoreDidNotConfirmIsNotRetried(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		request := &apiv1.CreateWebhookRequest{Url: "https://example.com"}
		err := outcome(r.open(r.owner.ctx, apiv1.WebhookService_CreateWebhook_FullMethodName, request))
		if !fault.Is(err, fault.OutcomeUnknown) || fault.IsRetryable(err) {
			t.Errorf("got %v", fault.From(err).Proto())
		}
	})
	unconfirmed := fault.Retry(fault.Unavailable, "%w", store.ErrUnknown)
	if err := unrepeatable(unconfirmed, "order-7"); !fault.IsRetryable(err) {
		t.Errorf("with an idempotency key, got %v", err)
	}
}
