// Package overload tests a gateway that is given more than it takes.
package overload

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a gateway with a job that stays open in the default tenant, and a second
// tenant. Its connection is plain gRPC, which tries nothing again.
type rig struct {
	*harness.Gateway
	t     *testing.T
	conn  *grpc.ClientConn
	key   string
	jobID string
}

func trusting(t *testing.T, g *harness.Gateway) (*tls.Config, client.Profile) {
	t.Helper()
	profile, err := client.LoadProfile(g.Profile)
	must(t, err)
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost"}
	config.RootCAs.AppendCertsFromPEM([]byte(profile.CA))
	return config, profile
}

func newRig(t *testing.T) *rig {
	t.Helper()
	g := harness.Start(t)
	g.LibraryAgents(1, nil)[0].Stop()
	_, err := g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: "other"})
	must(t, err)
	config, profile := trusting(t, g)
	conn, err := grpc.NewClient(g.APIAddr, grpc.WithTransportCredentials(credentials.NewTLS(config)), grpc.WithNoProxy())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &rig{g, t, conn, profile.APIKey, g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "lib-0", Type: "PING"}).GetId()}
}

// withKey returns the rig as the holder of a new key sees it, and the key's ID.
func (r *rig) withKey(role apiv1.Role) (_ *rig, id string) {
	made, err := r.Client.Access.CreateKey(r.Context(), &apiv1.CreateKeyRequest{Name: "second", Role: role})
	must(r.t, err)
	second := *r
	second.key = made.GetSecret()
	return &second, made.GetKey().GetId()
}

func (r *rig) as(ctx context.Context, tenant string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+r.key, "yakgate-tenant", tenant)
}

func (r *rig) list(ctx context.Context, tenant string) error {
	_, err := apiv1.NewJobServiceClient(r.conn).ListJobs(r.as(ctx, tenant), new(apiv1.ListJobsRequest))
	return err
}

// flood makes waits, and returns the first to end, which is
// a refusal. The others last until stop.
func (r *rig) flood(calls int) (stop func(), refusal error) {
	req := &apiv1.WaitJobRequest{Id: r.jobID, Timeout: durationpb.New(engine.Wait)}
	ctx, cancel := context.WithTimeout(r.as(r.t.Context(), ""), engine.Wait)
	ended := make(chan error, calls)
	var callers sync.WaitGroup
	for range calls {
		callers.Go(func() {
			_, err := apiv1.NewJobServiceClient(r.conn).WaitJob(ctx, req)
			ended <- err
		})
	}
	return func() { cancel(); callers.Wait() }, <-ended
}

func wantRetryLater(t *testing.T, err error, words string) {
	t.Helper()
	s := status.Convert(err)
	delays := slices.ContainsFunc(s.Details(), func(detail any) bool {
		retry, _ := detail.(*errdetails.RetryInfo)
		return retry.GetRetryDelay().AsDuration() > 0
	})
	if s.Code() != codes.ResourceExhausted || !delays || !strings.Contains(s.Message(), words) {
		t.Fatalf("got %v with %v; want RESOURCE_EXHAUSTED about %q, with a retry delay", err, s.Details(), words)
	}
}

func TestAKeyWithTooManyCallsIsToldToRetryAndOtherKeysAndTenantsAreServed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	viewer, _ := r.withKey(apiv1.Role_ROLE_VIEWER)
	stop, refusal := viewer.flood(quota.Share(server.CallsInFlight) + 1)
	wantRetryLater(t, refusal, "calls in flight")
	must(t, r.list(r.Context(), ""))
	must(t, r.list(r.Context(), "other"))
	stop()
	testbed.Eventually(t, "the key to be served again", func() bool { return viewer.list(r.Context(), "") == nil })
}

func TestLargeRESTBodiesAreBoundedBeforeTheyAreRead(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	config, _ := trusting(t, r.Gateway)
	web := &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
	// post sends a large body of unknown length, which ends when rest does.
	post := func(key, tenant string, rest io.Reader) (code int, retryAfter string) {
		body := io.MultiReader(strings.NewReader(strings.Repeat(" ", 2*server.SmallRequestBytes)), rest)
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, "https://"+r.APIAddr+"/v1/tokens", body)
		req.Header = http.Header{"Authorization": {"Bearer " + key}, "Yakgate-Tenant": {tenant}}
		reply, err := web.Do(req)
		if err != nil {
			return 0, ""
		}
		defer reply.Body.Close()
		return reply.StatusCode, reply.Header.Get("Retry-After")
	}
	unfinished, finish := io.Pipe()
	var slow sync.WaitGroup
	defer slow.Wait()
	defer finish.Close()
	for range quota.Share(server.BytesInFlight)/wirelimit.RequestBytes - 1 {
		slow.Go(func() { post(r.key, "", unfinished) })
	}
	testbed.Eventually(t, "a large body to be refused", func() bool {
		slow.Go(func() { post(r.key, "", unfinished) })
		code, retryAfter := post(r.key, "", strings.NewReader("{}"))
		return code == http.StatusTooManyRequests && retryAfter != ""
	})
	if code, _ := post(r.key, "other", strings.NewReader("{}")); code != http.StatusOK {
		t.Errorf("another tenant's large body gave %d", code)
	}
	second, _ := r.withKey(apiv1.Role_ROLE_OPERATOR)
	if code, _ := post(second.key, "", strings.NewReader("{}")); code != http.StatusOK {
		t.Errorf("another key's large body gave %d", code)
	}
}

// unsent begins an enqueue, and does not send its request.
func (r *rig) unsent(ctx context.Context) grpc.ClientStream {
	stream, err := r.conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, apiv1.JobService_EnqueueJob_FullMethodName)
	must(r.t, err)
	return stream
}

func TestAKeyThatSendsNoRequestsDelaysNobodyAndCanBeRevoked(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	if err := r.unsent(r.Context()).RecvMsg(new(apiv1.Job)); status.Code(err) != codes.Unauthenticated {
		t.Fatalf("a call with no key gave %v, and should be refused unread", err)
	}
	silent, id := r.withKey(apiv1.Role_ROLE_ENQUEUER)
	var calls []grpc.ClientStream
	for range 300 {
		calls = append(calls, r.unsent(silent.as(r.Context(), "")))
	}
	for range 50 {
		must(t, r.list(r.Context(), ""))
	}
	_, err := r.Client.Access.RevokeKey(r.Context(), &apiv1.RevokeKeyRequest{Id: id})
	must(t, err)
	// Had the owner's calls waited for a slot, some of these would have timed out first.
	for _, call := range calls {
		if err := call.RecvMsg(new(apiv1.Job)); status.Code(err) != codes.Unauthenticated {
			t.Fatalf("one of the key's calls ended with %v", err)
		}
	}
}

func TestHandshakesArePacedWhileConnectedAgentsAreServed(t *testing.T) {
	t.Parallel()
	const perSecond, connections = 2, 8
	g := harness.Start(t, harness.Flags("--handshake-rate", "2"))
	g.LibraryAgents(1, nil)
	config, _ := trusting(t, g)
	began := time.Now()
	var in atomic.Int32
	var dialling sync.WaitGroup
	for range connections {
		dialling.Go(func() {
			conn, err := (&tls.Dialer{Config: config}).DialContext(g.Context(), "tcp", g.AgentAddr)
			if err != nil {
				t.Error(err)
				return
			}
			defer conn.Close()
			// A slow machine only lowers the count.
			if n, most := in.Add(1), perSecond*(1+time.Since(began).Seconds()); float64(n) > most {
				t.Errorf("%d were accepted, and %.1f is the most by now", n, most)
			}
		})
	}
	g.Await(g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "lib-0", Type: "PING"}).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	dialling.Wait()
	if lost := g.Events(&apiv1.EventFilter{Types: []string{audit.AgentDisconnected}}); len(lost) > 0 {
		t.Errorf("the connected agent was disconnected: %v", lost)
	}
}
