// Command opampclient is an external agent built on opamp-go's own client, for the OpAMP tests. It prints a line
// for each instruction from the server. With the tag old and old.mod, it is built on the last release of opamp-go
// whose instance UIDs are ULIDs.
//
// A configuration that contains the word "refuse" fails. One that contains "crash" is applied, and makes the agent
// unhealthy. A package that contains "refuse" is not installed.
package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"flag"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/open-telemetry/opamp-go/client"
	"github.com/open-telemetry/opamp-go/client/types"
	"github.com/open-telemetry/opamp-go/protobufs"
)

const (
	echoCapability = "io.example.echo"
	pollInterval   = 200 * time.Millisecond
)

// connection is how the agent reaches its server.
type connection struct {
	url    string
	header http.Header
	tls    *tls.Config
}

type agent struct {
	name     string
	askUID   bool
	packages *packages
	// reconnect asks main to connect again with other settings.
	reconnect chan connection

	mu        sync.Mutex // guards what follows
	client    client.OpAMPClient
	uid       []byte
	key       []byte // in PEM, if it asked for a certificate
	effective *protobufs.AgentConfigMap
	status    *protobufs.RemoteConfigStatus
	startedAt time.Time
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	log.SetFlags(0)
	a := &agent{uid: newUID(), packages: newPackages(), reconnect: make(chan connection, 1), startedAt: time.Now()}
	url := flag.String("url", "", "the server")
	token := flag.String("token", "", "a bearer token")
	ca := flag.String("ca", "", "the server's CA, in PEM")
	csr := flag.Bool("csr", false, "ask for a certificate")
	flag.StringVar(&a.name, "name", "", "its service.name")
	flag.BoolVar(&a.askUID, "ask-uid", false, "ask for an instance UID")
	flag.Func("uid", "its instance UID", func(text string) (err error) { a.uid, err = parseUID(text); return err })
	flag.Parse()

	to := connection{url: *url, header: http.Header{}, tls: clientTLS([]byte(*ca))}
	if *token != "" {
		to.header.Set("Authorization", "Bearer "+*token)
	}
	http.DefaultClient.Transport = &http.Transport{TLSClientConfig: clientTLS([]byte(*ca))} // for packages
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	for ctx.Err() == nil {
		c := a.connect(to, *csr)
		select {
		case to = <-a.reconnect:
			*csr = false
		case <-ctx.Done():
		}
		check(c.Stop(context.Background()))
	}
}

func clientTLS(ca []byte) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
	config.RootCAs.AppendCertsFromPEM(ca)
	return config
}

func (a *agent) connect(to connection, csr bool) client.OpAMPClient {
	a.mu.Lock()
	var c client.OpAMPClient = client.NewWebSocket(nil)
	if strings.HasPrefix(to.url, "http") {
		polling := client.NewHTTP(nil)
		polling.SetPollingInterval(pollInterval)
		c = polling
	}
	a.client = c
	check(c.SetAgentDescription(&protobufs.AgentDescription{IdentifyingAttributes: []*protobufs.KeyValue{
		{Key: "service.name", Value: &protobufs.AnyValue{Value: &protobufs.AnyValue_StringValue{StringValue: a.name}}},
	}}))
	check(c.SetCustomCapabilities(&protobufs.CustomCapabilities{Capabilities: []string{echoCapability}}))
	a.setHealth("")
	settings := types.StartSettings{
		OpAMPServerURL: to.url, Header: to.header, TLSConfig: to.tls, EnableCompression: true,
		RemoteConfigStatus: a.status, PackagesStateProvider: a.packages,
	}
	a.addReleaseSettings(&settings)
	log.Printf("uid %s", formatUID(a.uid))
	a.mu.Unlock()
	check(c.Start(context.Background(), settings))
	if csr {
		check(c.RequestConnectionSettings(a.certificateRequest()))
	}
	return c
}

func (a *agent) certificateRequest() *protobufs.ConnectionSettingsRequest {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	check(err)
	der, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
	check(err)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.key = pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})
	return &protobufs.ConnectionSettingsRequest{Opamp: &protobufs.OpAMPConnectionSettingsRequest{
		CertificateRequest: &protobufs.CertificateRequest{Csr: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})},
	}}
}

func (a *agent) setHealth(problem string) {
	check(a.client.SetHealth(&protobufs.ComponentHealth{Healthy: problem == "", LastError: problem, StartTimeUnixNano: uint64(a.startedAt.UnixNano())}))
}

func (a *agent) onMessage(ctx context.Context, m *types.MessageData) {
	a.mu.Lock()
	c := a.client
	if m.AgentIdentification != nil {
		a.uid = append([]byte(nil), m.AgentIdentification.GetNewInstanceUid()...) // a string in the old release
		a.askUID = false
		log.Printf("assigned %s", formatUID(a.uid))
	}
	if m.RemoteConfig != nil {
		a.apply(m.RemoteConfig)
	}
	a.mu.Unlock()
	if m.RemoteConfig != nil {
		check(c.UpdateEffectiveConfig(ctx))
	}
	for name, to := range map[string]*protobufs.TelemetryConnectionSettings{"metrics": m.OwnMetricsConnSettings, "traces": m.OwnTracesConnSettings, "logs": m.OwnLogsConnSettings} {
		if to != nil {
			log.Printf("own %s %s %v", name, to.GetDestinationEndpoint(), header(to.GetHeaders()))
		}
	}
	for name, to := range m.OtherConnSettings {
		log.Printf("other %s %s %v", name, to.GetDestinationEndpoint(), to.GetOtherSettings())
	}
	if m.PackageSyncer != nil {
		check(m.PackageSyncer.Sync(context.WithoutCancel(ctx)))
	}
	if custom := m.CustomMessage; custom != nil {
		log.Printf("custom %s %s", custom.GetType(), custom.GetData())
		_, err := c.SendCustomMessage(&protobufs.CustomMessage{Capability: echoCapability, Type: "echo", Data: custom.GetData()})
		check(err)
	}
}

func (a *agent) apply(config *protobufs.AgentRemoteConfig) {
	var all []byte
	for name, file := range config.GetConfig().GetConfigMap() {
		log.Printf("config %s %s", name, bytes.TrimSpace(file.GetBody()))
		all = append(all, file.GetBody()...)
	}
	a.status = &protobufs.RemoteConfigStatus{LastRemoteConfigHash: config.GetConfigHash(), Status: protobufs.RemoteConfigStatuses_RemoteConfigStatuses_APPLIED}
	if bytes.Contains(all, []byte("refuse")) {
		a.status.Status = protobufs.RemoteConfigStatuses_RemoteConfigStatuses_FAILED
		a.status.ErrorMessage = "it says to refuse"
	} else {
		a.effective = config.GetConfig()
	}
	check(a.client.SetRemoteConfigStatus(a.status))
	problem := ""
	if bytes.Contains(all, []byte("crash")) {
		problem = "it crashed"
	}
	a.setHealth(problem)
}

func header(headers *protobufs.Headers) http.Header {
	all := http.Header{}
	for _, h := range headers.GetHeaders() {
		all.Add(h.GetKey(), h.GetValue())
	}
	return all
}

// onSettings reconnects with only the offered settings, and keeps none of the old ones, as opampsupervisor does.
func (a *agent) onSettings(_ context.Context, offer *protobufs.OpAMPConnectionSettings) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	certificate, ca := certificates(offer.GetCertificate())
	key, whose := offer.GetCertificate().GetPrivateKey(), "a new key"
	if len(key) == 0 {
		key, whose = a.key, "its own key"
	}
	pair, err := tls.X509KeyPair(certificate, key)
	check(err)
	log.Printf("certificate for %s", whose)
	to := connection{url: offer.GetDestinationEndpoint(), header: header(offer.GetHeaders()), tls: clientTLS(ca)}
	to.tls.Certificates = []tls.Certificate{pair}
	select {
	case a.reconnect <- to:
		return nil
	default:
		return errors.New("the last offer is still being tried")
	}
}

func (a *agent) onCommand(context.Context, *protobufs.ServerToAgentCommand) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	log.Print("restart")
	a.startedAt = time.Now()
	a.setHealth("")
	return nil
}

func (a *agent) effectiveConfig(context.Context) (*protobufs.EffectiveConfig, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return &protobufs.EffectiveConfig{ConfigMap: a.effective}, nil
}

func onError(_ context.Context, e *protobufs.ServerErrorResponse) {
	log.Printf("error %s", e.GetErrorMessage())
}

func onConnectFailed(_ context.Context, err error) { log.Printf("failed %v", err) }
