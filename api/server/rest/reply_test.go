package rest

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const largeReplyBytes = 1 << 20

// largeJobs answers with a large job, unless it is asked for the job "small".
type largeJobs struct {
	apiv1.UnimplementedJobServiceServer
}

func largeJob() *apiv1.Job { return &apiv1.Job{Id: strings.Repeat("x", largeReplyBytes)} }

func (largeJobs) GetJob(_ context.Context, req *apiv1.GetJobRequest) (*apiv1.Job, error) {
	if req.GetId() == "small" {
		return new(apiv1.Job), nil
	}
	return largeJob(), nil
}

func (largeJobs) CancelJob(context.Context, *apiv1.CancelJobRequest) (*apiv1.Job, error) {
	return largeJob(), nil
}

func (largeJobs) WatchJob(_ *apiv1.WatchJobRequest, stream grpc.ServerStreamingServer[apiv1.WatchJobResponse]) error {
	for _, job := range []*apiv1.Job{{}, largeJob()} {
		if err := stream.Send(&apiv1.WatchJobResponse{Update: &apiv1.WatchJobResponse_Job{Job: job}}); err != nil {
			return err
		}
	}
	return nil
}

// serveLargeJobs serves REST on loopback, through sockets that hold much less than a large reply.
func serveLargeJobs(t *testing.T, keys *access.Service, unread *quota.Counter) *httptest.Server {
	inner, api := bufconn.Listen(256<<10), grpc.NewServer()
	apiv1.RegisterJobServiceServer(api, largeJobs{})
	go api.Serve(inner) //nolint:errcheck // it ends with the server
	t.Cleanup(api.Stop)
	conn := expect.Must(grpc.NewClient("passthrough:api", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return inner.DialContext(ctx) })))
	t.Cleanup(func() { _ = conn.Close() })
	web := httptest.NewUnstartedServer(expect.Must(newHandler(t.Context(), conn, keys, unread)))
	web.Config.ConnContext = func(ctx context.Context, c net.Conn) context.Context {
		expect.OK(c.(*net.TCPConn).SetWriteBuffer(64 << 10))
		return ctx
	}
	web.Start()
	t.Cleanup(web.Close)
	return web
}

func TestALargeReplyCountsAgainstItsKeyUntilItIsRead(t *testing.T) {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	db := expect.Must(boltstore.Open(filepath.Join(dir, "db")))
	defer db.Close()
	keys := access.New(db, expect.Must(keyring.Open(dir, nil)))
	defer keys.Close()
	secret := expect.Must(keys.Bootstrap(t.Context()))
	holder := expect.Must(keys.Authenticate(t.Context(), secret, "")).Holder()
	unread := quota.NewCounter(2*largeReplyBytes, "bytes of unread replies")
	web := serveLargeJobs(t, keys, unread)
	request := func(method, path string) *http.Request {
		req := expect.Must(http.NewRequestWithContext(t.Context(), method, web.URL+path, nil))
		req.Header.Set("Authorization", "Bearer "+secret)
		return req
	}
	want := func(method, path, words string, wantBroken bool) {
		t.Helper()
		reply, err := web.Client().Do(request(method, path))
		expect.OK(err)
		defer reply.Body.Close()
		body, err := io.ReadAll(reply.Body)
		if got := reply.Status + string(body); !strings.Contains(got, words) || (err != nil) != wantBroken {
			t.Errorf("%s %s gave %.200s and %v; want %s", method, path, got, err, words)
		}
	}

	blocked, err := web.Client().Do(request(http.MethodGet, "/v1/jobs/large"))
	expect.OK(err)
	defer blocked.Body.Close()
	want(http.MethodGet, "/v1/jobs/large", "429 Too Many Requests", false)
	want(http.MethodPost, "/v1/jobs/large/cancel", "ERR_OUTCOME_UNKNOWN", false)
	want(http.MethodGet, "/v1/jobs/large/watch", "event: job", true)
	want(http.MethodGet, "/v1/jobs/small", "200 OK", false)

	expect.Must(io.Copy(io.Discard, blocked.Body))
	testbed.Eventually(t, "the reply to stop counting", func() bool { return unread.Held(holder) == 0 })
	want(http.MethodGet, "/v1/jobs/large", "200 OK", false)
}
