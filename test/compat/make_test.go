package compat

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"debug/elf"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var storeAs = flag.String("store-as", "", "make the stored data of this version")

const notice = `Test data of yakgate %s, made by TestMakeStoredData in test/compat.
Every key, token and certificate here was made for it, is public, and protects nothing.
`

// TestMakeStoredData uses an installation, and packs all that it has stored.
func TestMakeStoredData(t *testing.T) {
	if *storeAs == "" {
		t.Skip("runs at a release, by `make promise`")
	}
	target := filepath.Join(storedDir, *storeAs+".zip")
	if _, err := os.Stat(target); err == nil {
		t.Fatalf("%s exists, and a release's data is never made again", target)
	}
	d := data(t.TempDir())
	write(d.path("README"), fmt.Sprintf(notice, *storeAs))
	makeInstallation(t, d)
	makeCommandRecords(t, d)

	write(d.path("answers.json"), string(expect.Must(json.MarshalIndent(answersOf(t, d.copyOf(t, "gateway"), ""), "", " "))))
	redis := testbed.Redis(t)
	succeed(t, harness.Run(t, "yakgate", harness.Flags("migrate", "--data-dir", d.copyOf(t, "gateway"), "--store", redis.URL)))
	redis.Do("config", "set", "rdbcompression", "no") // so that pack can read it
	redis.Do("save")
	write(d.path("redis", "dump.rdb"), read(filepath.Join(redis.Dir, "dump.rdb")))

	packed := pack(t, d)
	expect.OK(os.MkdirAll(storedDir, 0o755))
	file := expect.Must(os.OpenFile(target, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644))
	expect.OK(errors.Join(expect.Err(file.Write(packed)), file.Close()))
}

func makeInstallation(t *testing.T, d data) {
	opampAddr, loongAddr, hookAddr := testbed.FreeAddr(t), testbed.FreeAddr(t), testbed.FreeAddr(t)
	// The agent's certificate is soon expired, so that its test is the same in any year.
	g := harness.New(t, harness.Flags("--cert-ttl", "1m", "--opamp-listen", opampAddr, "--webhook-allow", "127.0.0.1",
		"--loongcollector-listen", loongAddr, "--loongcollector-allow", "127.0.0.1"))
	// A bubble's clock says 2000, so the CAs are valid whatever a later test's clock says.
	synctest.Test(t, func(*testing.T) { expect.Must(keyring.Init(g.Dir)) })
	expect.OK(keyring.SaveHosts(g.Dir, []string{"gateway.example.com"}))
	g.Start(harness.Flags("--job-retention", "3s"))
	cli := func(line string) string { return strings.TrimSpace(succeed(t, g.CLI(strings.Fields(line)...))) }
	file := func(name, text string) string { return write(filepath.Join(t.TempDir(), name), text) }

	// The agent's journal will remember a job that the gateway has dropped.
	stop := startAgent(t, g, d.path("agent"), cli("token create --label env=prod"), note)
	g.AwaitAgent(agentName, (*apiv1.Agent).GetConnected)
	forgotten := g.Await(g.Enqueue(noteJob("forgotten", "once")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	testbed.Eventually(t, "the job to be dropped", func() bool {
		return fault.Is(expect.Err(apiv1.NewJobServiceClient(g.Client.Conn()).GetJob(t.Context(), &apiv1.GetJobRequest{Id: forgotten.GetId()})), fault.NotFound)
	})
	g.Stop()
	g.Start(harness.Flags("--job-retention", "7d"))

	cli("tenant create acme --max-waiting 7")
	cli("key create reader --role viewer -l env=prod --out " + d.path("reader.json"))
	cli("token create --uses 5 --label env=test --key kept")
	cli("agent rename " + agentName + " renamed")
	cli("agent rename renamed " + agentName)
	// No test causes an event of this type, so nothing is ever sent.
	cli("webhook create https://" + hookAddr + "/hook --type LOG_FORKED")

	done := g.Await(g.Enqueue(noteJob("done", "hello")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	g.Await(g.Enqueue(noteJob("failed", "fail")).GetId(), apiv1.JobState_JOB_STATE_FAILED)
	cli(`run NOTE -l env=prod --key batch --args {"text":"all"}`)
	failing := cli(`run NOTE -l env=prod --key failing --detach --args {"text":"fail"}`)
	g.CLI("batch", "watch", failing)
	g.CLI("batch", "watch", cli("batch retry "+failing+" --key retry --detach"))
	stop()
	g.AwaitAgent(agentName, func(a *apiv1.Agent) bool { return !a.GetConnected() })
	g.Enqueue(noteJob("waiting", "later"))

	makeServersWithNoAgent(t, g)

	cli("config apply app " + file("app.yaml", "workers: 1\n") + " --kind opamp -l env=none --soak 0 --wait")
	cli("config apply app " + file("app.yaml", configText) + " --soak 0 --wait")
	cli("package add plugin " + file("plugin", packageText) + " --kind addon --version 1.0")
	cli("opamp connections set metrics " + file("set.yaml", "own_metrics: {endpoint: 'https://otlp.example.com/v1/metrics'}") + " -l env=none")
	visitAsGuests(t, g, opampAddr, cli("token create --protocol opamp"), loongAddr)

	cli("job receipt " + done.GetId() + " --out " + d.path("receipt.json"))
	cli("backup --out " + d.path("backup"))
	cli("audit export --out " + d.path("export.jsonl"))
	if code := g.Stop(); code != 0 {
		t.Fatalf("the gateway ended with %d", code)
	}
	expect.OK(os.CopyFS(d.path("gateway"), os.DirFS(g.Dir)))
}

// makeServersWithNoAgent leaves a decommissioned server, and one that has an install line and a job but has not enrolled.
func makeServersWithNoAgent(t *testing.T, g *harness.Gateway) {
	gone := agentConfig(t, t.TempDir(), g.AgentAddr, g.Token(), note)
	gone.Name = goneName
	stop := startAgentWith(t, gone)
	g.AwaitAgent(goneName, (*apiv1.Agent).GetConnected)
	stop()
	succeed(t, g.CLI("agent", "decommission", goneName))

	// The header of a program stands in for the agent, which would make the archive far larger.
	header := elf.Header64{Ident: [16]byte{0x7f, 'E', 'L', 'F', 2, 1, 1}, Version: 1}
	for name, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		header.Machine = uint16(machine)
		write(filepath.Join(g.Dir, "agents", "yak-agent-linux-"+name), string(expect.Must(binary.Append(nil, binary.LittleEndian, header))))
	}
	succeed(t, g.CLI("token", "create", "--install", "--gateway", "gateway.example.com:7443", "--server-id", expectedID, "--label", "env=prod"))
	g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: expectedID, Type: commandspec.Ping, IdempotencyKey: "early"})
}

// visitAsGuests sends one message of an OpAMP agent, and one of a LoongCollector.
func visitAsGuests(t *testing.T, g *harness.Gateway, opampAddr, token, loongAddr string) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(expect.Must(client.LoadProfile(g.Profile)).CA))
	web := &http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots}}}
	uid := uuid.New()
	for url, message := range map[string]proto.Message{
		"https://" + opampAddr + "/v1/opamp": &protobufs.AgentToServer{
			InstanceUid: uid[:], Capabilities: uint64(protobufs.AgentCapabilities_AgentCapabilities_ReportsStatus),
			AgentDescription: &protobufs.AgentDescription{IdentifyingAttributes: []*protobufs.KeyValue{
				{Key: "host.name", Value: &protobufs.AnyValue{Value: &protobufs.AnyValue_StringValue{StringValue: "collector-1"}}},
			}},
		},
		"http://" + loongAddr + "/Agent/Heartbeat": loongHeartbeat("instance-1", "loong-1"),
	} {
		request := expect.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, url, bytes.NewReader(expect.Must(proto.Marshal(message)))))
		request.Header = http.Header{"Content-Type": {"application/x-protobuf"}, "Authorization": {"Bearer " + token}}
		reply, err := web.Do(request)
		expect.OK(err)
		if expect.OK(reply.Body.Close()); reply.StatusCode != http.StatusOK {
			t.Fatalf("%s: %s", url, reply.Status)
		}
	}
	g.AwaitAgent("collector-1", func(*apiv1.Agent) bool { return true })
	g.AwaitAgent("loong-1", func(*apiv1.Agent) bool { return true })
}

// loongHeartbeat returns a LoongCollector heartbeat with an instance ID and a host name.
func loongHeartbeat(instanceID, hostname string) proto.Message {
	field := func(number protowire.Number, value []byte) []byte {
		return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), value)
	}
	heartbeat := new(emptypb.Empty)
	heartbeat.ProtoReflect().SetUnknown(slices.Concat(field(4, []byte(instanceID)), field(6, field(3, []byte(hostname)))))
	return heartbeat
}

// What the tests find again in the data of every release.
const (
	agentName   = "web-1"
	configText  = "workers: 2\n"
	packageText = "the bytes of a package"
)

// What the data has in the releases since the install line.
const (
	goneName   = "gone"
	expectedID = "6f1c2f0e-5a52-4c0b-9d57-0b3f6f0a7c11"
)

type noteArgs struct{ Text, Password string }

func noteJob(key, text string) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{
		ServerId: agentName, Type: "NOTE", IdempotencyKey: key, Metadata: map[string]string{"ticket": "42"},
		ArgsJson: fmt.Sprintf(`{"text": %q, "password": "made-up"}`, text),
	}
}

func note(_ context.Context, job command.Job, args noteArgs) (command.Result, error) {
	job.Step("write", "the note")
	fmt.Fprintln(job.Stdout(), args.Text)
	if args.Text == "fail" {
		return command.Result{ExitCode: 3}, errors.New("as asked")
	}
	return command.Result{Summary: "noted " + args.Text, Changed: true, Data: []byte(`{"lines": 1}`)}, nil
}

// madeUpHost keeps the facts of a developer's machine out of the data.
type madeUpHost struct{}

func (madeUpHost) Describe(context.Context) *agentv1.Host {
	return &agentv1.Host{Fingerprint: "made-up", Facts: map[string]string{"os": "linux"}}
}

func (madeUpHost) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	return new(agentv1.SystemLoad), nil
}

func agentConfig(t *testing.T, dir, gateway, token string, run func(context.Context, command.Job, noteArgs) (command.Result, error)) agent.Config {
	spec := commandspec.Spec{Type: "NOTE", Schema: `{"properties": {"text": {"type": "string"}, "password": {"type": "string", "writeOnly": true}}}`}
	return agent.Config{
		StateDir: dir, Gateways: []string{gateway}, Token: token, Name: agentName, Host: madeUpHost{},
		Commands: []command.Command{command.New(spec, run)}, ShutdownGrace: 10 * time.Second, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
}

func startAgent(t *testing.T, g *harness.Gateway, dir, token string, run func(context.Context, command.Job, noteArgs) (command.Result, error)) (stop func()) {
	return startAgentWith(t, agentConfig(t, dir, g.AgentAddr, token, run))
}

func startAgentWith(t *testing.T, c agent.Config) (stop func()) {
	a := expect.Must(agent.New(c))
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := a.Run(ctx); err != nil {
			t.Error(err)
		}
	})
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

// pack refuses data that tells of the machine on which it was made.
func pack(t *testing.T, d data) []byte {
	private := []string{filepath.Clean(os.TempDir()) + "/", testbed.Root(t)}
	if name, _ := os.Hostname(); len(name) >= 8 { // a shorter one turns up by chance
		private = append(private, name)
	}
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	files := filesUnder(string(d))
	for _, name := range slices.Sorted(maps.Keys(files)) {
		for _, word := range private {
			if strings.Contains(files[name], word) {
				t.Fatalf("%s holds %q", name, word)
			}
		}
		expect.Must(expect.Must(archive.Create(name)).Write([]byte(files[name])))
	}
	expect.OK(archive.Close())
	return packed.Bytes()
}
