package client_test

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// flaky is a gateway that fails on cue, which a real one will not. It speaks
// real gRPC over TLS, behind a proxy that can drop its connections.
type flaky struct {
	apiv1.UnimplementedJobServiceServer
	apiv1.UnimplementedEventServiceServer
	apiv1.UnimplementedTokenServiceServer
	apiv1.UnimplementedAccessServiceServer
	// honoursKeys makes it a gateway that is newer than v0.1.0.
	honoursKeys atomic.Bool
	profile     client.Profile
	proxy       *testbed.TCPProxy
	// fail gives the failure of each call, counted from 1.
	fail func(call int) error

	mu     sync.Mutex
	calls  []time.Time
	keys   []string
	header metadata.MD
}

func startFlaky(t *testing.T, fail func(f *flaky, call int) error) *flaky {
	t.Helper()
	donor := httptest.NewTLSServer(nil) // of a certificate for 127.0.0.1
	donor.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	f := &flaky{proxy: testbed.Proxy(t, listener.Addr().String())}
	f.fail = func(call int) error { return fail(f, call) }
	f.profile = client.Profile{
		Address: f.proxy.Addr, APIKey: "secret",
		CA: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw})),
	}
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(&tls.Config{Certificates: donor.TLS.Certificates})))
	apiv1.RegisterJobServiceServer(server, f)
	apiv1.RegisterEventServiceServer(server, f)
	apiv1.RegisterTokenServiceServer(server, f)
	apiv1.RegisterAccessServiceServer(server, f)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) })
	t.Cleanup(func() { server.Stop(); serving.Wait() })
	return f
}

func connect(t *testing.T, profile client.Profile, options ...client.Option) *client.Client {
	t.Helper()
	c, err := client.New(profile, options...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func (f *flaky) called(ctx context.Context, key string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.calls, f.keys = append(f.calls, time.Now()), append(f.keys, key)
	f.header, _ = metadata.FromIncomingContext(ctx)
	return fault.Status(f.fail(len(f.calls))).Err()
}

func (f *flaky) seen() ([]time.Time, []string, metadata.MD) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.calls, f.keys, f.header
}

func (f *flaky) EnqueueJob(ctx context.Context, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	return &apiv1.Job{Id: "j", State: apiv1.JobState_JOB_STATE_QUEUED}, f.called(ctx, req.GetIdempotencyKey())
}

func (f *flaky) WaitJob(ctx context.Context, _ *apiv1.WaitJobRequest) (*apiv1.Job, error) {
	return &apiv1.Job{Id: "j", State: apiv1.JobState_JOB_STATE_SUCCEEDED}, f.called(ctx, "")
}

func (f *flaky) CreateToken(ctx context.Context, req *apiv1.CreateTokenRequest) (*apiv1.CreateTokenResponse, error) {
	return &apiv1.CreateTokenResponse{}, f.called(ctx, req.GetIdempotencyKey())
}

func (f *flaky) WhoAmI(context.Context, *apiv1.WhoAmIRequest) (*apiv1.WhoAmIResponse, error) {
	return &apiv1.WhoAmIResponse{IdempotentCreates: f.honoursKeys.Load()}, nil
}

func (f *flaky) ListJobs(ctx context.Context, req *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error) {
	pages := map[string]*apiv1.ListJobsResponse{
		"":      {Jobs: []*apiv1.Job{{Id: "a"}}, NextPageToken: "empty"},
		"empty": {NextPageToken: "last"},
		"last":  {Jobs: []*apiv1.Job{{Id: "b"}}},
	}
	return pages[req.GetPageToken()], f.called(ctx, "")
}

// WatchJob sends one chunk on each stream, and ends without a word.
func (f *flaky) WatchJob(req *apiv1.WatchJobRequest, s grpc.ServerStreamingServer[apiv1.WatchJobResponse]) error {
	if req.GetAfterSeq() == 6 {
		return s.Send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Job{Job: &apiv1.Job{State: apiv1.JobState_JOB_STATE_FAILED}}})
	}
	_ = s.Send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Output{Output: &apiv1.OutputChunk{Seq: req.GetAfterSeq() + 2}}})
	return f.called(s.Context(), "")
}

// WatchEvents has one old event, and two that happen once the first stream has
// broken. It sends one on each stream.
func (f *flaky) WatchEvents(req *apiv1.WatchEventsRequest, s grpc.ServerStreamingServer[apiv1.Event]) error {
	next := map[string]*apiv1.Event{
		"":    {Cursor: "old", Time: timestamppb.New(time.Now().Add(-time.Hour))},
		"old": {Cursor: "1", Time: timestamppb.Now()},
		"1":   {Cursor: "2", Time: timestamppb.Now()},
	}[req.GetCursor()]
	switch {
	case next == nil:
		return fault.Status(fault.New(fault.Forbidden, "the end")).Err()
	case !req.GetFromNow():
		_ = s.Send(next)
	}
	return f.called(s.Context(), "")
}

func never(*flaky, int) error { return nil }

func loseFirstReply(f *flaky, call int) error {
	if call == 1 {
		f.proxy.Cut()
		f.proxy.Heal()
	}
	return nil
}

func failure(t *testing.T, err error) *client.Error {
	t.Helper()
	e, ok := errors.AsType[*client.Error](err)
	if !ok {
		t.Fatalf("got %v, want an Error", err)
	}
	return e
}

func TestACallCarriesTheKeyTheTenantAndTheTrace(t *testing.T) {
	const parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	f := startFlaky(t, never)
	ctx := propagation.TraceContext{}.Extract(t.Context(), propagation.MapCarrier{"traceparent": parent})
	if _, err := connect(t, f.profile, client.WithTenant("acme")).Enqueue(ctx, nil); err != nil {
		t.Fatal(err)
	}
	_, _, header := f.seen()
	for key, want := range map[string]string{"authorization": "Bearer secret", "yakgate-tenant": "acme", "traceparent": parent} {
		if got := header.Get(key); !slices.Equal(got, []string{want}) {
			t.Errorf("%s is %q", key, got)
		}
	}
}

func TestAnEnqueueWhoseReplyIsLostIsSentAgainUnderOneKey(t *testing.T) {
	f, req := startFlaky(t, loseFirstReply), &apiv1.EnqueueJobRequest{Type: "PING"}
	_, err := connect(t, f.profile).Enqueue(t.Context(), req)
	if _, keys, _ := f.seen(); err != nil || len(keys) != 2 || keys[0] == "" || keys[0] != keys[1] || req.GetIdempotencyKey() != "" {
		t.Fatalf("keys %q, the caller's %q, %v", keys, req.GetIdempotencyKey(), err)
	}
}

func TestAnEnqueueThatMayHaveBeenStoredTellsItsKey(t *testing.T) {
	f := startFlaky(t, loseFirstReply)
	_, err := connect(t, f.profile, client.WithRetry(0)).Enqueue(t.Context(), nil)
	_, keys, _ := f.seen()
	if e := failure(t, err); e.Code != fault.OutcomeUnknown || e.Details[client.KeyDetail] != keys[0] || !strings.Contains(e.Message, keys[0]) {
		t.Fatalf("got %+v for key %s", e, keys[0])
	}
}

func TestAChangeWithNoKeyIsNeverSentTwice(t *testing.T) {
	f := startFlaky(t, loseFirstReply)
	_, err := connect(t, f.profile).Tokens.CreateToken(t.Context(), &apiv1.CreateTokenRequest{})
	if calls, _, _ := f.seen(); len(calls) != 1 || failure(t, err).Code != fault.OutcomeUnknown {
		t.Fatalf("%d calls, %v", len(calls), err)
	}
}

func TestAGatewayThatWasNeverReachedLeavesNoDoubt(t *testing.T) {
	profile := client.Profile{Address: testbed.FreeAddr(t), APIKey: "k"}
	_, err := connect(t, profile, client.WithRetry(150*time.Millisecond)).Enqueue(t.Context(), nil)
	if e := failure(t, err); e.Code != fault.Unavailable || !strings.Contains(e.Message, "cannot reach the gateway at "+profile.Address) {
		t.Fatal(e)
	}
}

func TestRetriesWaitAsLongAsAskedAndStopAtAFinalError(t *testing.T) {
	const asked = 250 * time.Millisecond
	f := startFlaky(t, func(_ *flaky, call int) error {
		if call == 1 {
			return fault.New(fault.LimitExceeded, "slow down").After(asked)
		}
		return fault.Field("type", "no")
	})
	_, err := connect(t, f.profile).Enqueue(t.Context(), nil)
	if calls, _, _ := f.seen(); len(calls) != 2 || calls[1].Sub(calls[0]) < asked || failure(t, err).Details["field"] != "type" {
		t.Fatalf("calls at %v, %v", calls, err)
	}
}

func TestAnUntrustedGatewayNeverGetsTheKey(t *testing.T) {
	f := startFlaky(t, never)
	f.profile.CA = ""
	_, err := connect(t, f.profile).Enqueue(t.Context(), nil)
	if calls, _, _ := f.seen(); len(calls) != 0 || failure(t, err).Retryable || !strings.Contains(err.Error(), "is not trusted") {
		t.Fatalf("%d calls, %v", len(calls), err)
	}
}

func TestRunSitsOutAnOutageAndReturnsTheJobIfItCannot(t *testing.T) {
	outage := func(_ *flaky, call int) error {
		if call == 2 {
			return fault.Retry(fault.Unavailable, "draining")
		}
		return nil
	}
	job, err := connect(t, startFlaky(t, outage).profile, client.WithRetry(0)).Run(t.Context(), nil)
	if err != nil || client.Outcome(job) != nil {
		t.Fatal(job, err)
	}
	job, err = connect(t, startFlaky(t, outage).profile, client.WithRetry(0), client.WithResume(0)).Run(t.Context(), nil)
	if err == nil || job.GetId() != "j" || !fault.Is(client.Outcome(job), fault.OutcomeUnknown) {
		t.Fatal(job, err)
	}
}

func TestAListGoesOnPastAnEmptyPage(t *testing.T) {
	var ids []string
	for job, err := range connect(t, startFlaky(t, never).profile).ListJobs(t.Context(), nil) {
		if err != nil {
			t.Fatal(err)
		}
		ids = append(ids, job.GetId())
	}
	if !slices.Equal(ids, []string{"a", "b"}) {
		t.Fatal(ids)
	}
}

func TestOutputResumesWithNoGapAndNoRepeat(t *testing.T) {
	var got []string
	for update, err := range connect(t, startFlaky(t, loseFirstReply).profile).WatchJob(t.Context(), &apiv1.WatchJobRequest{Id: "j"}) {
		if got = append(got, fmt.Sprint(update.GetOutput().GetSeq(), client.Settled(update.GetJob()))); err != nil || len(got) > 4 {
			t.Fatal(got, err)
		}
	}
	if !slices.Equal(got, []string{"2 false", "4 false", "6 false", "0 true"}) {
		t.Fatal(got)
	}
}

func TestAWatchFromNowMissesNothingWhenItBreaksBeforeItsFirstEvent(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
	defer cancel()
	var got []string
	for event, err := range connect(t, startFlaky(t, never).profile).WatchEvents(ctx, &apiv1.WatchEventsRequest{FromNow: true}) {
		if got = append(got, event.GetCursor()); err != nil && !fault.Is(err, fault.Forbidden) || len(got) > 3 {
			t.Fatal(got, err)
		}
	}
	if !slices.Equal(got, []string{"1", "2", ""}) {
		t.Fatal(got)
	}
}
