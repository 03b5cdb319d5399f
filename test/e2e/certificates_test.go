package e2e

import (
	"context"
	"encoding/base64"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/feature"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestASiteGetsANewCertificateUnaskedAfterForceAndWhenTheCAMovesItsWindow(t *testing.T) {
	t.Parallel()
	const token = "token-of-the-dns-provider"
	hmacKey := base64.RawURLEncoding.EncodeToString([]byte(strings.Repeat("eab-key!", 4)))
	h := newHostWith(t, webserver.Start(t, "nginx"), webserver.CAConfig{
		Life: 90 * 24 * time.Hour, RenewalInfo: true, ExternalAccounts: map[string]string{"kid": hmacKey},
	}, harness.Flags("--heartbeat", "300ms"))
	h.createSite("shop.test")
	h.run("SSL_ISSUE", webserver.Args{
		"domains": []string{"*.other.test"}, "eab_kid": "kid", "eab_hmac_key": hmacKey, "dns_credentials": webserver.Args{"TOKEN": token},
	})
	h.secure("shop.test", true)
	shop := func(a *apiv1.Agent) *agentv1.SiteCertificate {
		for _, cert := range a.GetCertificates() {
			if cert.GetAutoRenew() {
				return cert
			}
		}
		return nil
	}
	cert := shop(h.described())
	awaitNext := func() {
		t.Helper()
		old := cert.GetSerial()
		cert = shop(h.g.AwaitAgent("web", func(a *apiv1.Agent) bool { return shop(a).GetSerial() != old }))
		if time.Until(cert.GetRenewAt().AsTime()) < 58*24*time.Hour || !h.servesTLS("shop.test") {
			t.Errorf("the site is not served with a fresh certificate: %v", cert)
		}
	}

	leaked := cert.GetSerial()
	h.run("SSL_ISSUE", webserver.Args{"domains": []string{"shop.test"}, "force": true})
	awaitNext()
	h.run("SSL_ISSUE", webserver.Args{"domains": []string{"shop.test"}, "revoke_replaced": true})
	if status := h.ca.Status(t, leaked).Status; status != "Revoked" {
		t.Errorf("the leaked certificate is %s", status)
	}

	// Pebble asks to be left alone for six hours, so the test moves the time of the next request back.
	h.agent.Stop()
	h.ca.SuggestWindow(t, cert.GetSerial(), time.Now().Add(-time.Hour), time.Now().Add(-time.Minute))
	record := filepath.Join(h.agent.Dir, "ssl", "certificates", cert.GetName()+".json")
	overdue := regexp.MustCompile(`"check_at": "\d{4}`).ReplaceAll(expect.Must(os.ReadFile(record)), []byte(`"check_at": "2001`))
	expect.OK(os.WriteFile(record, overdue, 0o600))
	h.agent.Start()
	awaitNext()
	if h.ca.Issued() != 4 || h.ca.Accounts() != 1 {
		t.Errorf("the CA has signed %d certificates for %d accounts", h.ca.Issued(), h.ca.Accounts())
	}

	seen := h.agent.Log() + h.g.Log() + fmt.Sprint(h.g.Events(nil), collect(t, h.g.Client.ListJobs(h.g.Context(), new(apiv1.ListJobsRequest))))
	h.agent.Stop()
	expect.OK(filepath.WalkDir(h.agent.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			seen += string(expect.Must(os.ReadFile(path)))
		}
		return err
	}))
	if strings.Contains(seen, token) || strings.Contains(seen, hmacKey) {
		t.Error("a secret is in a log, an event, a job or a file of the agent")
	}
}

// hostOfRelease reports facts as this release does, or as one that has none of its features.
type hostOfRelease struct{ current bool }

func (h hostOfRelease) Describe(context.Context) *agentv1.Host {
	host := &agentv1.Host{Capabilities: []string{"webserver"}, Facts: map[string]string{"os": "linux"}}
	if h.current {
		feature.Describe(host)
	}
	return host
}

func (hostOfRelease) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	return nil, nil
}

func TestANewArgIsRefusedForAnOldAgentAndNotForTheRestOfItsBatch(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.LibraryAgents(2, func(i int, c *agent.Config) {
		c.Host, c.Allow = hostOfRelease{current: i == 1}, nil
		c.Commands = append(c.Commands, command.Command{
			Spec: commandspec.MustBuiltin(commandspec.SSLIssue),
			Run:  func(context.Context, command.Job) (command.Result, error) { return command.Result{}, nil },
		})
	})
	const args = `{"domains": ["a.test"], "dns_credentials": {"TOKEN": "of the provider"}}`
	_, err := g.Client.Enqueue(g.Context(), &apiv1.EnqueueJobRequest{ServerId: "lib-0", Type: commandspec.SSLIssue, ArgsJson: args})
	wantFault(t, err, fault.InvalidArgs, "dns_credentials: the agent of lib-0 is too old")
	succeed(g, &apiv1.EnqueueJobRequest{ServerId: "lib-0", Type: commandspec.SSLIssue, ArgsJson: `{"domains": ["a.test"]}`})

	batch := &apiv1.CreateBatchRequest{Servers: []string{"lib-*"}, Type: commandspec.SSLIssue, ArgsJson: args, IdempotencyKey: "mixed"}
	said := expect.Must(g.Client.Batches.PreviewBatch(g.Context(), &apiv1.PreviewBatchRequest{Batch: batch})).GetTargets()
	done := awaitBatch(g, expect.Must(g.Client.Batches.CreateBatch(g.Context(), batch)).GetId())
	if reason := done.GetTargets()[0].GetReason(); !strings.Contains(reason, "too old") || said[0].GetReason() != reason || done.GetCounts().GetSucceeded() != 1 {
		t.Errorf("the preview said %v, and the batch ended as %v", said, done)
	}
}
