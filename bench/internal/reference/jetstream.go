package reference

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/loadgen"
	"github.com/yakgate/yakgate/bench/internal/product"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
)

// A job is published to a work queue, from which its agent's consumer takes it. The
// agent publishes the result to a second stream, and then acknowledges the job. The
// server passes each result on to the callers once it is stored. Both streams are
// files, and drop a repeated message ID.
//
// Signed, a job has three signatures: order, request and result. There is no grant
// and no journal, and JetStream's own acknowledgements are not signed.
const (
	jobStream     = "JOBS"
	jobSubject    = "jobs."
	resultSubject = "results."
	doneSubject   = "done."
)

func (s *System) startJetStream(ctx context.Context) error {
	config, err := s.writeNATSConfig()
	if err != nil {
		return err
	}
	s.Process, err = s.Env.Start("the NATS server", env.Command(ctx, s.NATSBinary, "--config", config))
	if err != nil {
		return err
	}
	if err := s.AwaitPort(ctx, s.addr); err != nil {
		return err
	}
	connect, err := natsClient(s.keys, s.Agents)
	if err != nil {
		return err
	}
	js, err := connect(s.addr)
	if err != nil {
		return s.WithLog(err)
	}
	s.Env.Defer(js.Conn().Close)
	const maxConsumers = 10_000 // one for each agent; the server's default is lower
	for _, stream := range []jetstream.StreamConfig{
		{Name: jobStream, Subjects: []string{jobSubject + "*"}, Retention: jetstream.WorkQueuePolicy, MaxConsumers: maxConsumers},
		{Name: "RESULTS", Subjects: []string{resultSubject + "*"}, RePublish: &jetstream.RePublish{Source: resultSubject + ">", Destination: doneSubject + ">"}},
	} {
		if _, err := js.CreateStream(ctx, stream); err != nil {
			return s.WithLog(err)
		}
	}
	return s.callOverJetStream(js)
}

func (s *System) writeNATSConfig() (path string, err error) {
	certificate, err := s.keys.ServerCertificate()
	if err != nil {
		return "", err
	}
	key, err := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	if err != nil {
		return "", err
	}
	write := func(name string, text []byte) string {
		file := filepath.Join(s.dir, name)
		err = errors.Join(err, os.WriteFile(file, text, 0o600))
		return file
	}
	writePEM := func(name, kind string, blocks ...[]byte) string {
		var text []byte
		for _, block := range blocks {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: block})...)
		}
		return write(name, text)
	}
	sync := ""
	if s.SyncAlways {
		sync = ", sync_interval: always"
	}
	chainFile := writePEM("chain.pem", "CERTIFICATE", certificate.Certificate...)
	keyFile := writePEM("key.pem", "PRIVATE KEY", key)
	caFile := writePEM("ca.pem", "CERTIFICATE", s.keys.Trust().GetIssuingCas()...)
	// The timeouts leave room for a storm on a small machine.
	path = write("nats.conf", fmt.Appendf(nil, `listen: %q
jetstream { store_dir: %q%s }
tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true, timeout: 60 }
`, s.addr, s.dir, sync, chainFile, keyFile, caFile))
	return path, err
}

// natsClient makes a certificate, and returns a function that connects with it.
func natsClient(keys *keyring.Keyring, number int) (func(addr string) (jetstream.JetStream, error), error) {
	id, _ := identity(number)
	config, err := clientTLS(keys, id)
	return func(addr string) (jetstream.JetStream, error) {
		conn, err := nats.Connect("tls://"+addr, nats.Secure(config), nats.Timeout(env.Timeout), nats.NoReconnect())
		if err != nil {
			return nil, err
		}
		return jetstream.New(conn, jetstream.WithDefaultTimeout(env.Timeout))
	}, err
}

func (s *System) callOverJetStream(js jetstream.JetStream) error {
	var results waiters[[]byte]
	endpoints := make([]*endpoint, s.Agents)
	for i := range endpoints {
		id, _ := identity(i)
		endpoints[i] = newEndpoint(s.Signed, id, s.keys.CommandKey(), id.Key)
	}
	s.run = func(ctx context.Context, agent int) error {
		p := endpoints[agent]
		request, err := p.order(product.Ping, uuid.NewString())
		if err != nil {
			return err
		}
		frame, err := p.sign(agentv1.EventType_COMMAND_REQUEST, request)
		if err != nil {
			return err
		}
		done := results.expect(request.GetJobId())
		if _, err := js.Publish(ctx, jobSubject+strconv.Itoa(agent), frame.GetMessage(), jetstream.WithMsgID(request.GetJobId())); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case message := <-done:
			// Callers verify concurrently, so each needs its own session.
			verifier := endpoint{p.signed, p.key, p.peerKey, frames.Session{Agent: p.session.Agent, Nonce: p.session.Nonce}}
			return verifier.verify(&agentv1.Frame{Type: agentv1.EventType_COMMAND_RESULT, Message: message}, new(agentv1.CommandResult))
		}
	}
	_, err := js.Conn().Subscribe(doneSubject+"*", func(m *nats.Msg) {
		results.deliver(strings.TrimPrefix(m.Subject, doneSubject), m.Data)
	})
	return errors.Join(err, js.Conn().FlushTimeout(env.Timeout))
}

// JetStreamAgents is the loadgen.Factory for JetStream's agents. Each agent has a durable consumer.
func JetStreamAgents(spec loadgen.Spec) (func(context.Context, *loadgen.Agent) error, error) {
	keys, err := keyring.Open(spec.Dir, nil)
	return func(ctx context.Context, agent *loadgen.Agent) error {
		connect, err := natsClient(keys, agent.Number)
		if err != nil {
			return err
		}
		id, key := identity(agent.Number)
		p := newEndpoint(spec.Signed, id, key, signing.PublicKey(keys.CommandKey()))
		name := strconv.Itoa(agent.Number)
		agent.AwaitDial()
		js, err := connect(agent.Addr)
		if err != nil {
			return err
		}
		consumer, err := js.CreateOrUpdateConsumer(ctx, jobStream, jetstream.ConsumerConfig{
			Durable: "agent-" + name, FilterSubject: jobSubject + name, AckPolicy: jetstream.AckExplicitPolicy, AckWait: env.Timeout,
		})
		if err != nil {
			return err
		}
		jobs, err := consumer.Messages()
		if err != nil {
			return err
		}
		go sendHeartbeats(func(h *agentv1.AgentHeartbeat) error {
			frame, err := p.sign(agentv1.EventType_AGENT_HEARTBEAT, h)
			return errors.Join(err, js.Conn().Publish("heartbeats."+name, frame.GetMessage()))
		})
		agent.Connected(id.ServerID)
		for {
			job, err := jobs.Next()
			if err == nil {
				err = runJob(ctx, agent, p, js, job)
			}
			if err != nil && !errors.Is(err, jetstream.ErrNoHeartbeat) {
				return err
			}
		}
	}, err
}

func runJob(ctx context.Context, agent *loadgen.Agent, p *endpoint, js jetstream.JetStream, job jetstream.Msg) error {
	request, err := p.verifyRequest(&agentv1.Frame{Type: agentv1.EventType_COMMAND_REQUEST, Message: job.Data()})
	if err != nil {
		return err
	}
	id := request.GetJobId()
	agent.Started(id)
	frame, err := p.sign(agentv1.EventType_COMMAND_RESULT, result(id))
	if err != nil {
		return err
	}
	if _, err := js.Publish(ctx, resultSubject+id, frame.GetMessage(), jetstream.WithMsgID(id)); err != nil {
		return err
	}
	return job.Ack()
}
