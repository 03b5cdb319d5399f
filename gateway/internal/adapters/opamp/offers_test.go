package opamp_test

import (
	"bytes"
	"net/http"
	"strings"
	"testing"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestWithNothingAssignedNothingIsSent(t *testing.T) {
	t.Parallel()
	g := start(t)
	g.apply("others", "a: 1", 0)
	a := g.agent("a", g.token("a"))
	wantNothing(t, a.begin())

	r := g.apply("a", "a: 1", 0)
	a.say(configStatus(a.pollFor("the configuration", hasConfig), applied))
	g.awaitRollout(r, succeeded, func() { a.poll() })
	r, err := g.rollouts.DeleteConfig(t.Context(), &apiv1.DeleteConfigRequest{Name: "a", Plan: plan(0)})
	check(t, err)
	g.awaitRollout(r, succeeded, func() { wantNothing(t, a.poll()) })
	wantNothing(t, a.begin())
}

func TestAnAgentIsOfferedOnlyWhatItHasTheCapabilityFor(t *testing.T) {
	t.Parallel()
	g := start(t)
	to := &apiv1.Destination{Endpoint: "https://otlp.example/v1"}
	g.apply("a", "a: 1", 0)
	g.assign("a", "plugin", "addon", "1", "content")
	g.connections("all", "a", &apiv1.Destinations{
		Opamp: new(apiv1.Destination), OwnMetrics: to, OwnTraces: to, OwnLogs: to, OtherConnections: map[string]*apiv1.Destination{"db": to},
	})
	a := g.agent("a", g.token("a"))
	a.capabilities = 1
	wantNothing(t, a.begin())
	_, err := g.opamp.RotateOpampCertificate(t.Context(), &apiv1.RotateOpampCertificateRequest{Name: "a"})
	wantCode(t, err, fault.CapabilityMissing, "accepts_opamp_connection_settings")
	a.capabilities = everyCapability
	if m := a.poll(); !hasConfig(m) || m.GetPackagesAvailable() == nil || !hasCertificate(m) || m.GetConnectionSettings().GetOwnLogs() == nil {
		t.Errorf("with every capability it got %v", m)
	}
}

func TestAConfigurationThatFailedIsNotOfferedAgain(t *testing.T) {
	t.Parallel()
	g := start(t)
	g.apply("a", "a: 1", 0)
	a := g.agent("a", g.token("a"))
	failure := configStatus(a.begin(), failed)
	wantNothing(t, a.say(failure))
	wantNothing(t, a.poll())
	restarted := a.full()
	restarted.RemoteConfigStatus, a.sequence = failure.GetRemoteConfigStatus(), 0
	wantNothing(t, a.say(restarted))
}

func TestAnOfferIsRepeatedOnlyIfItMayHaveBeenLost(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	g.apply("a", "a: 1", 0)
	a.pollFor("the configuration", hasConfig)
	wantNothing(t, a.poll())
	a.sequence-- // as when the reply was lost
	a.poll()
	if m := a.say(a.full()); !hasConfig(m) {
		t.Errorf("after a retry it got %v", m)
	}
}

func TestAppliedAndThenCrashedHaltsTheRollout(t *testing.T) {
	t.Parallel()
	g := start(t)
	token := g.token("a")
	canary, other := g.agent("a", token), g.agent("b", token)
	canary.begin()
	other.begin()
	r := g.apply("a", "a: 1", 3600)
	canary.say(configStatus(canary.pollFor("the configuration", hasConfig), applied))
	canary.say(&up{Health: &protobufs.ComponentHealth{LastError: "exit code 2"}})
	if r = g.awaitRollout(r, rolledBack, func() { wantNothing(t, other.poll()) }); !strings.Contains(r.String(), "exit code 2") {
		t.Errorf("the roll-out does not say why: %v", r)
	}
}

func TestACollectorThatIsStartingIsNotUnhealthy(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.capabilities &^= uint64(protobufs.AgentCapabilities_AgentCapabilities_ReportsRemoteConfig)
	a.begin()
	r := g.apply("a", "a: 1", 2)
	a.pollFor("the configuration", hasConfig)
	for _, health := range []*protobufs.ComponentHealth{{}, {Status: "StatusStarting"}, {Healthy: true}} {
		wantNothing(t, a.say(&up{Health: health}))
	}
	g.awaitRollout(r, succeeded, func() { a.poll() })
}

func TestAGatewaysRestartChangesNoHash(t *testing.T) {
	t.Parallel()
	g := start(t)
	g.apply("a", "a: 1", 0)
	g.connections("own", "a", &apiv1.Destinations{OwnLogs: &apiv1.Destination{Endpoint: "https://otlp.example/v1/logs"}})
	a := g.agent("a", g.token("a"))
	offer := a.begin()
	a.say(configStatus(offer, applied))
	g.restart()
	a.web = nil
	a.dial().poll()
	wantNothing(t, a.say(a.full()))
	if m := g.agent("b", a.secret).begin(); !bytes.Equal(m.GetRemoteConfig().GetConfigHash(), offer.GetRemoteConfig().GetConfigHash()) {
		t.Errorf("the offer was %v, and is now %v", offer, m)
	}
}

func TestViewersSeeNoSecretsOfAnAgent(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	m := a.full()
	m.EffectiveConfig = &protobufs.EffectiveConfig{ConfigMap: &protobufs.AgentConfigMap{ConfigMap: map[string]*protobufs.AgentConfigObject{
		"": {Body: []byte("exporters:\n  db:\n    host: db.example\n    password: hunter2\n")},
	}}}
	m.CustomMessage = &protobufs.CustomMessage{Capability: "io.example", Type: "note", Data: []byte("hunter2")}
	m.Health.ComponentHealthMap = map[string]*protobufs.ComponentHealth{"db": {LastError: "cannot dial postgres://me:hunter2@db.example"}}
	m.RemoteConfigStatus = &protobufs.RemoteConfigStatus{ErrorMessage: "password: hunter2"}
	m.PackageStatuses = &protobufs.PackageStatuses{Packages: map[string]*protobufs.PackageStatus{"a": {ErrorMessage: "cannot get /a?proof=hunter2: EOF"}}}
	a.say(m)
	viewer := g.viewer().Conn()
	effective, err := apiv1.NewRolloutServiceClient(viewer).GetEffectiveConfig(t.Context(), &apiv1.GetEffectiveConfigRequest{Name: "a"})
	check(t, err)
	status, err := apiv1.NewOpampServiceClient(viewer).GetOpampAgent(t.Context(), &apiv1.GetOpampAgentRequest{Name: "a"})
	check(t, err)
	if seen := effective.String() + status.String(); strings.Contains(seen, "hunter2") || !strings.Contains(seen, "db.example") || !strings.Contains(seen, "note") {
		t.Errorf("a viewer sees %s", seen)
	}
	if !strings.Contains(g.effective("a"), "hunter2") {
		t.Errorf("an admin sees only %s", g.effective("a"))
	}
}

func TestAPackageIsServedInRangesWhileItIsTheAgents(t *testing.T) {
	t.Parallel()
	g := start(t)
	g.assign("a", "plugin", "addon", "1", "0123456789")
	a, downloader := g.agent("a", g.token("a")), g.agent("downloader", "")
	url := a.begin().GetPackagesAvailable().GetPackages()["plugin"].GetFile().GetDownloadUrl()
	if r := downloader.request(http.MethodGet, url, nil, "Range", "bytes=4-6"); r.status != http.StatusPartialContent || string(r.body) != "456" {
		t.Errorf("a range got HTTP %d: %s", r.status, r.body)
	}
	bare, _, _ := strings.Cut(url, "?")
	if r := downloader.request(http.MethodGet, bare, nil); r.status != http.StatusUnauthorized {
		t.Errorf("without its proof the URL got HTTP %d", r.status)
	}
	_, err := g.Fleet.RevokeAgent(t.Context(), &apiv1.RevokeAgentRequest{Name: "a"})
	check(t, err)
	if r := downloader.request(http.MethodGet, url, nil); r.status != http.StatusNotFound {
		t.Errorf("a revoked agent's URL got HTTP %d", r.status)
	}
}

func TestConnectionSettingsAreCompleteAndOfferedOnce(t *testing.T) {
	t.Parallel()
	g := start(t)
	token := g.token("a")
	a := g.agent("a", token)
	wantNothing(t, a.begin())
	metrics := func(host string) *apiv1.Destinations {
		return &apiv1.Destinations{OwnMetrics: &apiv1.Destination{Endpoint: "https://" + host + "/v1/metrics"}}
	}
	g.connections("1-metrics", "a", metrics("first.example"))
	g.connections("own", "a", &apiv1.Destinations{Opamp: &apiv1.Destination{Headers: map[string]string{"x-team": "blue"}}})
	offer := a.poll()
	own := offer.GetConnectionSettings().GetOpamp()
	if headers := own.GetHeaders().String(); own.GetDestinationEndpoint() != g.url("https") || own.GetHeartbeatIntervalSeconds() != 30 ||
		string(own.GetCertificate().GetCaCert()) != g.ca || !strings.Contains(headers, token) || !strings.Contains(headers, "blue") {
		t.Fatalf("the offer is %v", own)
	}
	wantNothing(t, a.poll())
	a.use(offer)
	wantNothing(t, a.begin()) // opampsupervisor makes a new client for the new settings

	g.connections("2-metrics", "a", metrics("second.example"))
	if m := a.poll().GetConnectionSettings(); m.GetOpamp() != nil || !strings.Contains(m.String(), "second.example") || bytes.Equal(m.GetHash(), offer.GetConnectionSettings().GetHash()) {
		t.Fatalf("a change of the metrics alone gave %v", m)
	}

	// A process that has forgotten them all gets them again, but one that cannot use
	// its certificate does not get one after another.
	a.certificate, a.secret, a.web = nil, token, nil
	if m := a.begin(); !hasCertificate(m) || m.GetConnectionSettings().GetOwnMetrics() == nil {
		t.Fatalf("after a restart it got %v", m)
	}
	if m := a.begin(); hasCertificate(m) {
		t.Errorf("it loops: %v", m)
	}
}

func TestConnectionSettingsAreCheckedAndKeepTheirSecrets(t *testing.T) {
	t.Parallel()
	g := start(t)
	const url = "https://otlp.example/v1"
	for words, d := range map[string]*apiv1.Destinations{
		"there is none":           nil,
		"heartbeat_sec":           {HeartbeatSec: 5},
		"opamp.endpoint":          {Opamp: &apiv1.Destination{Endpoint: "ws://plain.example"}},
		"opamp.certificate":       {Opamp: &apiv1.Destination{Certificate: g.ca}},
		"own_logs.endpoint":       {OwnLogs: &apiv1.Destination{Endpoint: "otlp.example:4318"}},
		"own_logs.headers":        {OwnLogs: &apiv1.Destination{Endpoint: url, Headers: map[string]string{"key": "a\nb"}}},
		"own_logs.certificate":    {OwnLogs: &apiv1.Destination{Endpoint: url, Certificate: g.ca}},
		"own_logs.ca_certificate": {OwnLogs: &apiv1.Destination{Endpoint: url, CaCertificate: "text"}},
		"own_logs.settings":       {OwnLogs: &apiv1.Destination{Endpoint: url, Settings: map[string]string{"a": "b"}}},
	} {
		_, err := g.opamp.SetConnectionSettings(t.Context(), &apiv1.SetConnectionSettingsRequest{Name: "a", All: true, Destinations: d})
		wantCode(t, err, fault.InvalidArgs, words)
	}
	secret := map[string]string{"key": "hunter2"}
	g.connections("DB", "a", &apiv1.Destinations{OtherConnections: map[string]*apiv1.Destination{
		"db": {Endpoint: "me:hunter2@db.example/a?key=hunter2", Headers: secret, Settings: secret},
	}})
	all, err := g.opamp.ListConnectionSettings(t.Context(), new(apiv1.ListConnectionSettingsRequest))
	if err != nil || strings.Contains(all.String(), "hunter2") || !strings.Contains(all.String(), "db.example") {
		t.Errorf("the list is %v: %v", all, err)
	}
	_, err = g.opamp.DeleteConnectionSettings(t.Context(), &apiv1.DeleteConnectionSettingsRequest{Name: "db"})
	check(t, err)
	wantNothing(t, g.agent("a", g.token("a")).begin())
	_, err = g.opamp.DeleteConnectionSettings(t.Context(), &apiv1.DeleteConnectionSettingsRequest{Name: "db"})
	wantCode(t, err, fault.NotFound, "ListConnectionSettings")
}
