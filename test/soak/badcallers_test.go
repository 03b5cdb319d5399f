package soak

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// floodPause is how long each goroutine of a flood waits before it begins again.
const floodPause = 2 * time.Second

func (p *phase) key(role apiv1.Role) *apiv1.CreateKeyResponse {
	return newKey(p.g, &apiv1.CreateKeyRequest{Role: role})
}

// await waits until a counter has reached a number.
func (p *phase) await(what string, counter *atomic.Int64, n int64) {
	p.Helper()
	testbed.Eventually(p, what, func() bool { return counter.Load() >= n })
}

func watchHealthWithoutAKey(p *phase) {
	const streams = 10
	connections := 30
	if !*long { // Under the race detector, sending 300 MiB would starve the well-behaved callers of this process.
		connections = 8
	}
	request := &healthpb.HealthCheckRequest{Service: strings.Repeat("a", 1<<20)}
	var answered atomic.Int64
	for range connections {
		health := healthpb.NewHealthClient(p.dialGRPC(p.g.APIAddr, p.site.tls))
		p.repeat(streams, 5*floodPause, func(ctx context.Context) {
			stream, err := health.Watch(ctx, request)
			for err == nil {
				_, err = stream.Recv()
				answered.Add(1)
			}
		})
	}
	p.hold()
	if answered.Load() == 0 {
		p.Error("no stream was answered or refused")
	}
}

func openSilentCalls(p *phase) {
	const calls = 300
	viewer := p.key(apiv1.Role_ROLE_VIEWER)
	conn := p.dialGRPC(p.g.APIAddr, p.site.tls)
	var begun, refused atomic.Int64
	p.repeat(calls, floodPause, func(ctx context.Context) {
		ctx = withKey(ctx, viewer.GetSecret())
		stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, apiv1.JobService_ListJobs_FullMethodName)
		begun.Add(1)
		if err == nil && status.Code(stream.RecvMsg(new(apiv1.ListJobsResponse))) == codes.Unauthenticated {
			refused.Add(1)
			<-ctx.Done()
		}
	})
	p.await("the calls to begin", &begun, calls)
	p.hold()
	if _, err := p.g.Client.Access.RevokeKey(p.g.Context(), &apiv1.RevokeKeyRequest{Id: viewer.GetKey().GetId()}); err != nil {
		p.Fatal(err)
	}
	p.await("the revoked key's calls to end", &refused, calls)
}

// holdIdleConnections opens more connections than the gateway may have files. Each shows a key, and then idles.
func holdIdleConnections(p *phase) {
	const connections = openFiles + 76
	key := p.key(apiv1.Role_ROLE_VIEWER).GetSecret()
	var dialled atomic.Int64
	p.repeat(8, 0, func(ctx context.Context) {
		if dialled.Add(1) > connections {
			<-ctx.Done()
			return
		}
		// A gateway that accepts no more leaves this call waiting, so the next call does not wait for it.
		answered := make(chan struct{})
		go func() {
			defer close(answered)
			_, _, _ = p.get(p.g.APIAddr, p.site.tls, "/v1/whoami", key)
		}()
		p.Cleanup(func() { <-answered })
		select {
		case <-answered:
		case <-time.After(time.Second / 4):
		}
	})
	p.await("the connections to be dialled", &dialled, connections)
	p.hold()
}

// sendRepeatedYAMLKeys applies the text as a configuration, and has an OpAMP agent report it as its own.
func sendRepeatedYAMLKeys(p *phase) {
	text := strings.Repeat("receivers: {a}\nexporters: {b}\n", 2000)
	key := p.key(apiv1.Role_ROLE_OPERATOR).GetSecret()
	rollouts := apiv1.NewRolloutServiceClient(p.dialGRPC(p.g.APIAddr, p.site.tls))
	apply := func(ctx context.Context, content string) error {
		request := &apiv1.ApplyConfigRequest{Name: "collector", Kind: "opamp", Content: content, All: true}
		return expect.Err(rollouts.ApplyConfig(withKey(ctx, key), request))
	}
	expect.OK(apply(p.g.Context(), "receivers: {}\n"))
	p.reportOpAMPConfig(text)
	drift := &apiv1.ListDriftRequest{Name: "collector"}
	p.repeat(2, floodPause/10, func(ctx context.Context) {
		_ = apply(ctx, text)
		_, _ = rollouts.ListDrift(withKey(ctx, key), drift)
	})
	p.hold()
	if err := apply(p.g.Context(), text); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), "receivers") {
		p.Errorf("got %.300v, want a refusal that names the first repeated key", err)
	}
	if page, err := p.g.Client.Rollouts.ListDrift(p.g.Context(), drift); len(page.GetAgents()) != 1 || page.GetAgents()[0].GetDiff() == "" {
		p.Errorf("got %.300v and %v, want a difference for the OpAMP agent", page, err)
	}
}

func (p *phase) reportOpAMPConfig(text string) {
	message := &protobufs.AgentToServer{
		InstanceUid: []byte("0123456789abcdef"), AgentDescription: new(protobufs.AgentDescription),
		Capabilities: uint64(protobufs.AgentCapabilities_AgentCapabilities_AcceptsRemoteConfig |
			protobufs.AgentCapabilities_AgentCapabilities_ReportsEffectiveConfig),
		EffectiveConfig: &protobufs.EffectiveConfig{ConfigMap: &protobufs.AgentConfigMap{
			ConfigMap: map[string]*protobufs.AgentConfigObject{"collector": {Body: []byte(text)}},
		}},
	}
	body := bytes.NewReader(expect.Must(proto.Marshal(message)))
	req := expect.Must(http.NewRequestWithContext(p.g.Context(), http.MethodPost, "https://"+p.site.opampAddr+"/v1/opamp", body))
	req.Header.Set("Content-Type", "application/x-protobuf")
	req.Header.Set("Authorization", "Bearer "+p.g.Token(&apiv1.CreateTokenRequest{Protocol: "opamp"}))
	reply, err := (&http.Transport{TLSClientConfig: p.site.tls, DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		p.Fatal(err)
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		p.Fatalf("the OpAMP agent got %s", reply.Status)
	}
}

// leaveBackupsUnread begins a backup over gRPC and one over REST. Only a long run lasts until they are cut.
func leaveBackupsUnread(p *phase) {
	key := newKey(p.g, &apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ADMIN, Owner: true}).GetSecret()
	admin := apiv1.NewAdminServiceClient(p.dialGRPC(p.g.APIAddr, p.site.tls))
	stream := expect.Must(admin.Backup(withKey(p.Context(), key), new(apiv1.BackupRequest)))
	expect.Must(stream.Recv())
	code, download, err := p.get(p.g.APIAddr, p.site.tls, "/v1/backup", key)
	if code != http.StatusOK {
		p.Fatalf("the backup over REST began with %d and %v", code, err)
	}
	p.hold()
	if !*long {
		return
	}
	for err == nil {
		_, err = stream.Recv()
	}
	if errors.Is(err, io.EOF) {
		p.Error("the backup over gRPC was never cut")
	}
	if _, err := io.Copy(io.Discard, download); err == nil {
		p.Error("the backup over REST was never cut")
	}
}

func loopDriftAndReceipts(p *phase) {
	agent := p.g.Agent("drifter", harness.AgentConfig(fmt.Sprintf("folders: {app: {dir: %q}}", p.TempDir())))
	expect.Must(p.g.Client.Fleet.LabelAgent(p.g.Context(), &apiv1.LabelAgentRequest{
		Name: agent.Name, Set: map[string]string{"role": "app"},
	}))
	expect.Must(p.g.Client.Rollouts.ApplyConfig(p.g.Context(), &apiv1.ApplyConfigRequest{
		Name: "app", Path: "app/app.conf", Content: "a\n", Selector: "role=app",
	}))
	drift := &apiv1.ListDriftRequest{Name: "app"}
	testbed.Eventually(p, "the file to be applied", func() bool {
		page, _ := p.g.Client.Rollouts.ListDrift(p.g.Context(), drift)
		return len(page.GetAgents()) == 1 && page.GetAgents()[0].GetState() == apiv1.DriftState_DRIFT_STATE_IN_SYNC
	})
	receipt := &apiv1.GetReceiptRequest{Id: p.mustRun(agent.Shell("true")).GetId()}

	key := p.key(apiv1.Role_ROLE_VIEWER).GetSecret()
	conn := p.dialGRPC(p.g.APIAddr, p.site.tls)
	var driftRefused, receiptsRefused atomic.Int64
	loop := func(refused *atomic.Int64, call func(context.Context) error) {
		p.repeat(8, 10*time.Millisecond, func(ctx context.Context) {
			if status.Code(call(withKey(ctx, key))) == codes.ResourceExhausted {
				refused.Add(1)
			}
		})
	}
	loop(&driftRefused, func(ctx context.Context) error {
		return expect.Err(apiv1.NewRolloutServiceClient(conn).ListDrift(ctx, drift))
	})
	loop(&receiptsRefused, func(ctx context.Context) error {
		return expect.Err(apiv1.NewAuditServiceClient(conn).GetReceipt(ctx, receipt))
	})
	p.hold()
	p.await("a call for drift to be refused", &driftRefused, 1)

	// A new job has a receipt only once its events are sealed.
	fresh := &apiv1.GetReceiptRequest{Id: p.mustRun(agent.Shell("true")).GetId()}
	if _, err := p.g.Client.Audit.GetReceipt(p.g.Context(), fresh); err != nil {
		p.Errorf("another key gets no receipt: %v", err)
	}
	reads := &apiv1.ListJobsRequest{ServerId: agent.Name, Type: "CONFIG_READ"}
	if kept := len(expect.Must(p.g.Client.Jobs.ListJobs(p.g.Context(), reads)).GetJobs()); kept > 0 {
		p.Errorf("the calls for drift left at least %d durable jobs", kept)
	}
	p.Logf("refused: %d calls for drift, and %d for receipts", driftRefused.Load(), receiptsRefused.Load())
}

func takeRenewalKeys(p *phase) {
	key := newKey(p.g, &apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ENQUEUER, CommandTypes: []string{"PING"}}).GetSecret()
	jobs := apiv1.NewJobServiceClient(p.dialGRPC(p.g.APIAddr, p.site.tls))
	var slot, refused atomic.Int64
	p.repeat(1, 10*time.Millisecond, func(ctx context.Context) {
		taken := fmt.Sprintf("auto_renew/SSL_ISSUE/%032x/%d", 1, slot.Add(1))
		_, err := jobs.EnqueueJob(withKey(ctx, key), &apiv1.EnqueueJobRequest{
			ServerId: "steady", Type: "PING", IdempotencyKey: taken,
		})
		if err == nil {
			p.Errorf("a caller took the key %s", taken)
		}
		if status.Code(err) == codes.InvalidArgument {
			refused.Add(1)
		}
	})
	p.hold()
	p.await("a refusal", &refused, 1)
}

// stallHandshakesAndDownloads acts as one host that stops in the middle of TLS on both ports, and that asks for
// more downloads than there are slots, and reads none.
func stallHandshakesAndDownloads(p *phase) {
	const handshakes, downloads = 300, 140
	path := "/v1/packages/" + p.site.packageHash
	greedy, modest := p.connectRawAgent("greedy"), p.connectRawAgent("modest")
	var asking sync.WaitGroup
	for range downloads {
		asking.Go(func() { _, _, _ = p.get(p.g.AgentAddr, greedy.tls, path, "") })
	}
	asking.Wait()
	for _, address := range []string{p.g.AgentAddr, p.g.APIAddr} {
		p.repeat(handshakes, floodPause, func(ctx context.Context) {
			if conn, err := p.dial(ctx, address); err == nil {
				_ = tls.Client(deafConn{conn}, p.site.tls).HandshakeContext(ctx)
				_ = conn.Close()
			}
		})
	}
	req := expect.Must(http.NewRequestWithContext(p.g.Context(), http.MethodGet, "https://"+p.g.AgentAddr+path, nil))
	reply, err := (&http.Transport{TLSClientConfig: modest.tls}).RoundTrip(req)
	if err != nil {
		p.Fatalf("another host's download: %v", err)
	}
	defer reply.Body.Close()
	if n, err := io.Copy(io.Discard, reply.Body); n != packageBytes {
		p.Errorf("another host's download gave %s, %d bytes and %v", reply.Status, n, err)
	}
	p.hold()
}
