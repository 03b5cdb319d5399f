// Package soak runs well-behaved callers on the built programs while one caller or agent at a time misbehaves.
// The well-behaved callers must get no error, and the gateway must stay under a cap on its memory and return to
// its earlier level.
package soak

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"flag"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/backoff"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var long = flag.Bool("long", false, "keep up each misbehaviour until the gateway's deadlines have passed")

const (
	// openFiles is the gateway's limit on open files. It is the default of most systems.
	openFiles = 1024
	// shortHold and longHold are the least that a misbehaviour lasts. longHold outlasts every stall limit.
	shortHold, longHold = time.Second, 75 * time.Second
	// jobsPerHold is how many jobs each well-behaved caller must finish during a misbehaviour.
	jobsPerHold = 5
	// packageBytes is more than the buffers of a connection hold, so a download or a backup that is not read stalls.
	packageBytes = 12 << 20
)

// misbehaviours lists the phases. Each function begins its misbehaviour, calls hold, and checks what became of the
// misbehaving party. The misbehaviour ends with the phase's test.
var misbehaviours = []struct {
	name string
	run  func(*phase)
}{
	{"health streams without a key", watchHealthWithoutAKey},
	{"calls that send no message", openSilentCalls},
	{"idle connections", holdIdleConnections},
	{"YAML with repeated keys", sendRepeatedYAMLKeys},
	{"backups that nobody reads", leaveBackupsUnread},
	{"an agent repeats its state", repeatAgentState},
	{"loops of drift and receipts", loopDriftAndReceipts},
	{"the keys of renewals", takeRenewalKeys},
	{"stalled handshakes and downloads", stallHandshakesAndDownloads},
	{"jobs that print a lot", printInManyLanes},
	{"large jobs on a slow link", cancelBehindLargeJobs},
	{"SQL that never ends", runEndlessSQL},
}

func TestSoak(t *testing.T) {
	s := newSite(t)
	(&phase{t, s, s.Gateway, nil}).awaitProgress()
	before := s.measure(t)
	t.Logf("at the start: %v", before)
	for i, m := range misbehaviours {
		t.Run(m.name, func(t *testing.T) {
			// This runs after the phase's own clean-ups, which end the misbehaviour.
			t.Cleanup(func() { s.checkRecovery(t, before) })
			m.run(&phase{t, s, s.For(t), net.IPv4(127, 0, 0, byte(2+i))})
		})
		if !s.Running() {
			t.Fatal("the gateway has ended")
		}
	}
	if *long {
		s.awaitResidentMemory(t, before)
	}
}

// site is one gateway with its well-behaved agents and callers.
type site struct {
	*harness.Gateway
	tls       *tls.Config
	opampAddr string
	// roamer is a well-behaved agent that connects again in each phase.
	roamer *harness.Agent
	// packageHash names an uploaded package.
	packageHash string
	callers     []*caller
	memory      *memoryWatchdog
}

func newSite(t *testing.T) *site {
	s := &site{opampAddr: testbed.FreeAddr(t)}
	s.Gateway = harness.Start(t, harness.OpenFiles(openFiles), harness.Flags("--pprof", "--opamp-listen", s.opampAddr))
	s.memory = watchMemory(t, s.Process)
	profile := expect.Must(client.LoadProfile(s.Profile))
	s.tls = &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost"}
	s.tls.RootCAs.AppendCertsFromPEM([]byte(profile.CA))

	content := make([]byte, packageBytes)
	_, _ = rand.Read(content) // never fails
	sum := expect.Must(s.Client.Upload(s.Context(), strings.NewReader(string(content)), packageBytes))
	s.packageHash = hex.EncodeToString(sum)
	expect.Must(s.Client.Rollouts.AddPackage(s.Context(), &apiv1.AddPackageRequest{
		Name: "plugin", Version: "1", Kind: "addon", Sha256: s.packageHash,
	}))

	expect.Must(s.Client.Access.CreateTenant(s.Context(), &apiv1.CreateTenantRequest{Name: "other"}))
	owner := expect.Must(client.New(profile, client.WithTenant("other")))
	defer owner.Close()
	admin := &apiv1.CreateKeyRequest{Name: "admin", Role: apiv1.Role_ROLE_ADMIN}
	other := s.As(expect.Must(owner.Access.CreateKey(s.Context(), admin)).GetSecret())
	s.Agent("steady")
	other.Agent("steady")
	s.roamer = s.Agent("roamer")
	s.startCallers(t, other)
	return s
}

// phase is the test of one misbehaviour.
type phase struct {
	*testing.T
	site *site
	// g has the owner's key.
	g *harness.Gateway
	// source is the address from which the misbehaving party dials. Everybody else dials from 127.0.0.1.
	source net.IP
}

// hold lets the misbehaviour go on while an agent connects again and every well-behaved caller finishes some jobs.
func (p *phase) hold() {
	p.Helper()
	least := shortHold
	if *long {
		least = longHold
	}
	// The length is what is tested here: the gateway must bear the misbehaviour for that long.
	for end := time.Now().Add(least); time.Now().Before(end) && !p.Failed(); {
		time.Sleep(min(time.Until(end), longHold/5))
		p.reconnectAgent()
		p.awaitProgress()
	}
}

func (p *phase) reconnectAgent() {
	p.Helper()
	roamer := p.site.roamer
	roamer.Stop()
	roamer.Restart()
	p.mustRun(roamer.Shell("true"))
}

// mustRun runs a job with the owner's key, and fails the test unless it succeeds.
func (p *phase) mustRun(req *apiv1.EnqueueJobRequest) *apiv1.Job {
	p.Helper()
	job, err := p.g.Client.Run(p.g.Context(), req)
	if err == nil {
		err = client.Outcome(job)
	}
	if err != nil {
		p.Fatalf("%s on %s: %v", req.GetType(), req.GetServerId(), err)
	}
	return job
}

// repeat calls act from n goroutines, with a pause after each call, until the phase ends.
func (p *phase) repeat(n int, pause time.Duration, act func(context.Context)) {
	var actors sync.WaitGroup
	p.Cleanup(actors.Wait)
	for range n {
		actors.Go(func() {
			for ctx := p.Context(); ctx.Err() == nil; _ = backoff.Sleep(ctx, pause) {
				act(ctx)
			}
		})
	}
}

// newKey makes a key, of which the request names the rights.
func newKey(g *harness.Gateway, req *apiv1.CreateKeyRequest) *apiv1.CreateKeyResponse {
	req.Name = fmt.Sprintf("key-%s", strings.ToLower(rand.Text()))
	return expect.Must(g.Client.Access.CreateKey(g.Context(), req))
}
