package overload

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding/gzip"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/yakgate/yakgate/api/server"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// dialer opens connections to a gateway's API, each of which lasts until the test ends.
type dialer struct {
	*harness.Gateway
	t        *testing.T
	tls      *tls.Config
	ownerKey string
}

func newDialer(t *testing.T, options ...harness.Option) dialer {
	t.Helper()
	g := harness.Start(t, options...)
	config, profile := trusting(t, g)
	return dialer{g, t, config, profile.APIKey}
}

// withOpenFiles starts the gateway under a limit on open files.
func withOpenFiles(t *testing.T, files int) harness.Option {
	t.Helper()
	path := filepath.Join(t.TempDir(), "yakgate")
	script := fmt.Sprintf("#!/bin/sh\nulimit -n %d\nexec '%s' \"$@\"\n", files, harness.Binary(t, "yakgate"))
	// A child that another test forks meanwhile could keep a file of this process open for writing, and then
	// the file could not be run. So a shell writes it.
	must(t, exec.CommandContext(t.Context(), "sh", "-c", `printf %s "$1" >"$0" && chmod +x "$0"`, path, script).Run())
	return harness.Executable(path)
}

func (d dialer) grpc(options ...grpc.DialOption) *grpc.ClientConn {
	options = append(options, grpc.WithTransportCredentials(credentials.NewTLS(d.tls)), grpc.WithNoProxy())
	conn := expect.Must(grpc.NewClient(d.APIAddr, options...))
	d.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (d dialer) whoAmI(conn *grpc.ClientConn, key string) error {
	ctx := metadata.AppendToOutgoingContext(d.Context(), "authorization", "Bearer "+key)
	return expect.Err(apiv1.NewAccessServiceClient(conn).WhoAmI(ctx, new(apiv1.WhoAmIRequest)))
}

// get makes one request on a new connection, and leaves the connection open.
func (d dialer) get(path, header string) (status int) {
	d.t.Helper()
	conn, err := (&tls.Dialer{Config: d.tls}).DialContext(d.Context(), "tcp", d.APIAddr)
	must(d.t, err)
	d.t.Cleanup(func() { _ = conn.Close() })
	must(d.t, expect.Err(fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: localhost\r\n%s\r\n\r\n", path, header)))
	reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(d.t, err)
	defer reply.Body.Close()
	must(d.t, expect.Err(io.Copy(io.Discard, reply.Body)))
	return reply.StatusCode
}

// series returns the value of a metric, or 0 if the gateway has none.
func (d dialer) series(name string) float64 {
	_, page := d.Ops("/metrics")
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(name) + ` (\S+)$`).FindStringSubmatch(page)
	if match == nil {
		return 0
	}
	return expect.Must(strconv.ParseFloat(match[1], 64))
}

func (d dialer) awaitConnections(state string, want int) {
	d.t.Helper()
	testbed.Eventually(d.t, fmt.Sprintf("%d %s connections", want, state), func() bool {
		return d.series(`yakgate_port_connections{port="api",state="`+state+`"}`) == float64(want)
	})
}

// watch opens a health stream without a key, and returns the error of its first reply.
func watch(ctx context.Context, conn *grpc.ClientConn, service string) error {
	stream, err := healthpb.NewHealthClient(conn).Watch(ctx, &healthpb.HealthCheckRequest{Service: service})
	if err != nil {
		return err
	}
	return expect.Err(stream.Recv())
}

func TestHealthStreamsWithoutAKeyAreLimitedInSizeAndNumber(t *testing.T) {
	t.Parallel()
	d := newDialer(t)
	conn, ctx := d.grpc(), d.Context()
	before := d.series("process_resident_memory_bytes")
	name, ended := strings.Repeat("x", 1<<20), make(chan error)
	for range 300 {
		go func() { ended <- watch(ctx, conn, name) }()
	}
	accepted := 0
	for range 300 {
		if err := <-ended; err == nil {
			accepted++
		} else if code := status.Code(err); code != codes.InvalidArgument && code != codes.ResourceExhausted {
			t.Errorf("a refusal is %v", err)
		}
	}
	t.Logf("the gateway grew by %.0f MiB", (d.series("process_resident_memory_bytes")-before)/(1<<20))
	if accepted > 0 {
		t.Fatalf("%d streams with a name of 1 MiB are open", accepted)
	}

	conn = d.grpc()
	for range server.PublicCalls {
		must(t, watch(ctx, conn, ""))
	}
	wantRetryLater(t, watch(ctx, conn, ""), "health and reflection calls")
	must(t, d.whoAmI(conn, d.ownerKey))
}

func TestHealthAndReflectionWorkWithoutAKey(t *testing.T) {
	t.Parallel()
	d := newDialer(t)
	conn := d.grpc()
	// In all, these calls would be charged more than the port's total if any charge outlasted its call.
	for i := range 2500 {
		var options []grpc.CallOption
		if i < 50 {
			options = append(options, grpc.UseCompressor(gzip.Name))
		}
		must(t, expect.Err(healthpb.NewHealthClient(conn).Check(t.Context(), new(healthpb.HealthCheckRequest), options...)))
	}
	stream := expect.Must(reflectionpb.NewServerReflectionClient(conn).ServerReflectionInfo(d.Context()))
	must(t, stream.Send(&reflectionpb.ServerReflectionRequest{
		MessageRequest: &reflectionpb.ServerReflectionRequest_FileContainingSymbol{
			FileContainingSymbol: apiv1.JobService_ServiceDesc.ServiceName,
		},
	}))
	if reply := expect.Must(stream.Recv()); len(reply.GetFileDescriptorResponse().GetFileDescriptorProto()) == 0 {
		t.Errorf("reflection answered %v", reply)
	}
	if log := d.Log(); strings.Contains(log, "dropped a connection") {
		t.Errorf("the gateway logged:\n%s", log)
	}
}

func TestUnfinishedRequestsWithoutAKeyHaveATotalOverAllConnections(t *testing.T) {
	t.Parallel()
	d := newDialer(t)
	probe := d.grpc()
	must(t, watch(d.Context(), probe, ""))
	// Each of these may grow to the size of the largest request when it is decompressed.
	for range 3 {
		conn := d.grpc()
		for range server.PublicCalls / 2 {
			_, _ = conn.NewStream(d.Context(), &grpc.StreamDesc{ClientStreams: true, ServerStreams: true},
				healthpb.Health_Watch_FullMethodName, grpc.UseCompressor(gzip.Name)) // It fails once its connection is closed.
		}
	}
	testbed.Eventually(t, "a connection to be closed for its memory", func() bool {
		return d.series(`yakgate_port_drops_total{port="api",reason="memory"}`) > 0
	})
	must(t, watch(d.Context(), probe, ""))
}

func TestAConnectionIsUnauthenticatedUntilAKeyIsAcceptedOnIt(t *testing.T) {
	t.Parallel()
	d := newDialer(t)
	conn := d.grpc()
	must(t, watch(d.Context(), conn, ""))
	if err := d.whoAmI(conn, "wrong"); status.Code(err) != codes.Unauthenticated {
		t.Fatal(err)
	}
	paths := []string{"/v1/agents", "/replicante/web-1/api/unstable/info/agent"}
	for _, path := range append(paths, "/console/", "/console/sign-in") {
		d.get(path, "Authorization: Bearer wrong")
	}
	d.awaitConnections("unauthenticated", 5)
	d.awaitConnections("authenticated", 0)

	must(t, d.whoAmI(conn, d.ownerKey))
	d.awaitConnections("authenticated", 1)
	for i, path := range paths {
		d.get(path, "Authorization: Bearer "+d.ownerKey)
		d.awaitConnections("authenticated", 2+i)
	}
	jar, console := expect.Must(cookiejar.New(nil)), expect.Must(url.Parse("https://"+d.APIAddr+"/console/"))
	browser := &http.Client{Jar: jar, Transport: &http.Transport{TLSClientConfig: d.tls, DisableKeepAlives: true}}
	reply, err := browser.PostForm(console.String()+"sign-in", url.Values{"key": {d.ownerKey}})
	must(t, err)
	must(t, reply.Body.Close())
	d.awaitConnections("authenticated", 3)
	if code := d.get("/console/", "Cookie: "+jar.Cookies(console)[0].String()); code != http.StatusOK {
		t.Fatalf("a page of a session gave %d", code)
	}
	d.awaitConnections("authenticated", 4)
	d.awaitConnections("unauthenticated", 4)
}

func TestIdleConnectionsOnEveryPortLeaveRoomForAgentsAndTheOwner(t *testing.T) {
	t.Parallel()
	const files = 256
	opamp, loong, bee := testbed.FreeAddr(t), testbed.FreeAddr(t), testbed.FreeAddr(t)
	d := newDialer(t, withOpenFiles(t, files), harness.Flags("--opamp-listen", opamp, "--bee-listen", bee,
		"--loongcollector-listen", loong, "--loongcollector-allow", "127.0.0.1"))
	viewer := expect.Must(d.Client.Access.CreateKey(d.Context(),
		&apiv1.CreateKeyRequest{Name: "viewer", Role: apiv1.Role_ROLE_VIEWER})).GetSecret()
	held, ownerConn := d.grpc(), d.grpc()
	must(t, d.whoAmI(ownerConn, d.ownerKey))
	must(t, d.whoAmI(held, viewer))
	for range files {
		d.get("/console/sign-in", "Accept: text/html")
		if code := d.get("/v1/agents", "Authorization: Bearer "+viewer); code != http.StatusOK {
			t.Fatalf("a key whose other connections are idle got %d", code)
		}
	}
	for _, address := range []string{d.OpsAddr, d.AgentAddr, opamp, loong, bee} {
		for range files {
			conn, err := new(net.Dialer).DialContext(d.Context(), "tcp", address)
			must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
		}
	}

	if state := ownerConn.GetState(); state != connectivity.Ready {
		t.Errorf("the owner's idle connection is %s", state)
	}
	must(t, d.whoAmI(d.grpc(), d.ownerKey))
	must(t, d.whoAmI(held, viewer))
	d.LibraryAgents(5, nil)
	d.Await(d.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "lib-0", Type: "PING"}).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	if d.series(`yakgate_port_drops_total{port="api",reason="full"}`) == 0 {
		t.Error("the closed connections are not counted")
	}
	if strings.Contains(d.Log(), "too many open files") {
		t.Error("the gateway ran out of files")
	}
}
