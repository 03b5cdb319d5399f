package host

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/testhost"
)

// jobLimit is how long a test waits for one job.
const jobLimit = 5 * time.Minute

// server is a host that has a gateway and the agent web-1, as a panel sees it.
type server struct {
	*testhost.Host
	t   *testing.T
	api *client.Client
}

// newServer boots a host with the working tree's packages. It first starts the units, as a host's owner has done
// before there is an agent. The settings are lines of YAML for the agent's file.
func newServer(t *testing.T, settings string, units ...string) *server {
	t.Helper()
	return newServerOf(t, current, settings, units...)
}

// newServerOf is newServer with the packages that deb finds.
func newServerOf(t *testing.T, deb func(*testing.T, string) string, settings string, units ...string) *server {
	t.Helper()
	h := testhost.Boot(t)
	for _, unit := range units {
		h.Run("systemctl enable --now " + unit)
	}
	setUp(t, h, deb, settings)
	return connect(t, h)
}

// connect makes a client for the gateway that runs on a host.
func connect(t *testing.T, h *testhost.Host) *server {
	t.Helper()
	var profile client.Profile
	if err := json.Unmarshal([]byte(h.Run("cat /var/lib/yakgate/admin.json")), &profile); err != nil {
		t.Fatal(err)
	}
	profile.Address = h.Publish("127.0.0.1:7444")
	api, err := client.New(profile)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = api.Close() })
	return &server{Host: h, t: t, api: api}
}

// request makes the request for a job on web-1. The args are anything that encodes as a JSON object.
func (s *server) request(commandType string, args any) *apiv1.EnqueueJobRequest {
	s.t.Helper()
	text, err := json.Marshal(args)
	if err != nil {
		s.t.Fatal(err)
	}
	return &apiv1.EnqueueJobRequest{ServerId: "web-1", Type: commandType, ArgsJson: string(text)}
}

// start enqueues a job, and returns its ID.
func (s *server) start(req *apiv1.EnqueueJobRequest) string {
	s.t.Helper()
	job, err := s.api.Enqueue(s.t.Context(), req)
	if err != nil {
		s.t.Fatalf("enqueuing %s: %v", req.GetType(), err)
	}
	return job.GetId()
}

// wait returns a job once it has ended, in whatever state.
func (s *server) wait(id string) *apiv1.Job {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), jobLimit)
	defer cancel()
	job, err := s.api.Wait(ctx, id)
	if err != nil {
		s.t.Fatalf("waiting for the job %s: %v", id, err)
	}
	return job
}

// attempt runs a job that may fail.
func (s *server) attempt(commandType string, args any) *apiv1.Job {
	s.t.Helper()
	return s.wait(s.start(s.request(commandType, args)))
}

// job runs a job that must succeed.
func (s *server) job(commandType string, args any) *apiv1.Job {
	s.t.Helper()
	job := s.attempt(commandType, args)
	if job.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED {
		s.t.Fatalf("%s %v ended as %s: %v\n%s", commandType, args, job.GetState(), job.GetError(), job.GetResult().GetOutput())
	}
	return job
}

// visitor returns an HTTP client for the host's sites, which trusts these CAs and follows no redirect.
func (s *server) visitor(roots *x509.CertPool) *http.Client {
	transport := &http.Transport{
		DialContext: s.Dial, ForceAttemptHTTP2: true,
		TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
	}
	s.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{
		Transport: transport, Timeout: jobLimit,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// onBothWebServers runs a test once for each web server. unit is nginx or apache2.
func onBothWebServers(t *testing.T, test func(t *testing.T, unit string)) {
	t.Helper()
	for _, unit := range []string{"nginx", "apache2"} {
		t.Run(unit, func(t *testing.T) {
			t.Parallel()
			test(t, unit)
		})
	}
}
