package agentconn_test

import (
	"crypto/tls"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/google/uuid"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

func TestTheHighestVersionInCommonIsPicked(t *testing.T) {
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.open()
		c.send(c.hello(0, 7, 1, 2))
		if w := c.welcome(); w.GetSelectedVersion() != 1 || w.GetHeartbeatInterval().AsDuration() != 10*time.Second {
			t.Errorf("the welcome is %v", w)
		}
		for _, versions := range [][]uint32{nil, {0}, {2, 3}} {
			other := a.open()
			other.send(other.hello(versions...))
			if e := other.goodbye(fault.UnsupportedVersion, "upgrade"); e.GetDetails()["supported_versions"] != "1" || e.GetRetryable() {
				t.Errorf("%v got %v", versions, e)
			}
		}
		c.heartbeat() // a refused hello displaces nobody
	})
}

func TestTheWelcomeNamesTheAgent(t *testing.T) {
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.open()
		c.send(c.hello(1))
		if got, want := c.welcome().GetName(), a.described().GetName(); got != want || got == "" {
			t.Errorf("the welcome has the name %q, and the fleet %q", got, want)
		}
	})
}

func TestAStreamNeedsTLS13AndACertificateOfThisInstallation(t *testing.T) {
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		old := r.tlsConfig(r.enrol().certificate)
		old.MinVersion, old.MaxVersion = tls.VersionTLS12, tls.VersionTLS12
		for name, config := range map[string]*tls.Config{
			"no certificate": r.tlsConfig(), "TLS 1.2": old,
			"a stranger's":  r.tlsConfig(newRig(t, r.transport, 0).enrol().certificate),
			"the gateway's": r.tlsConfig(*must(r.Keys.ServerCertificate())),
		} {
			began := time.Now()
			w, err := r.dial(config)
			if err == nil {
				_, err = w.Recv()
			}
			if err == nil || time.Since(began) >= wirelimit.Handshake { // which is the wait for a hello
				t.Errorf("%s: the gateway took the stream (%v)", name, err)
			}
		}
	})
}

// A mistake makes a frame from a good message, in a way that must be refused.
type mistake struct {
	code  fault.Code
	words string
	make  func(c *conn, kind agentv1.EventType, m frames.Message) *agentv1.Frame
}

func inEnvelope(code fault.Code, words string, change func(*agentv1.Envelope)) mistake {
	return mistake{code, words, func(c *conn, kind agentv1.EventType, m frames.Message) *agentv1.Frame {
		e := &agentv1.Envelope{
			MessageId: uuid.NewString(), Timestamp: frames.Timestamp(time.Now()), Nonce: c.session.Nonce,
			TenantId: c.TenantID, ServerId: c.ServerID, AgentId: c.AgentID,
		}
		change(e)
		return must(frames.Sign(c.key, kind, e, m))
	}}
}

func inFrame(code fault.Code, words string, change func(*agentv1.Frame)) mistake {
	return mistake{code, words, func(c *conn, kind agentv1.EventType, m frames.Message) *agentv1.Frame {
		f := c.seal(kind, m)
		change(f)
		return f
	}}
}

func mistakes(other *rawAgent) []mistake {
	skewed := func(a time.Duration) func(*agentv1.Envelope) {
		return func(e *agentv1.Envelope) { e.Timestamp = frames.Timestamp(time.Now().Add(a)) }
	}
	return []mistake{
		inFrame(fault.InvalidSignature, "was changed", func(f *agentv1.Frame) { f.Message[10] ^= 1 }),
		inFrame(fault.InvalidSignature, "does not end in a signature", func(f *agentv1.Frame) { f.Message = f.Message[:len(f.Message)-68] }),
		{fault.InvalidSignature, "not trusted", func(c *conn, kind agentv1.EventType, m frames.Message) *agentv1.Frame {
			return must(c.session.Sign(other.key, kind, m, "", time.Now()))
		}},
		inEnvelope(fault.Unauthorized, "names another", func(e *agentv1.Envelope) { e.TenantId = uuid.NewString() }),
		inEnvelope(fault.Unauthorized, "names another", func(e *agentv1.Envelope) { e.ServerId = other.ServerID }),
		inEnvelope(fault.Unauthorized, "names another", func(e *agentv1.Envelope) { e.AgentId = other.AgentID }),
		inEnvelope(fault.ReplayDetected, "10m0s behind", skewed(-10*time.Minute)),
		inEnvelope(fault.ReplayDetected, "10m0s ahead", skewed(10*time.Minute)),
		inEnvelope(fault.InvalidArgs, "timestamp", func(e *agentv1.Envelope) { e.Timestamp = "noon" }),
		inEnvelope(fault.InvalidArgs, "message_id", func(e *agentv1.Envelope) { e.MessageId = "1" }),
	}
}

func TestABadHelloIsRefusedAndDisplacesNobody(t *testing.T) {
	onBothTransports(t, time.Minute, func(t *testing.T, r *rig) {
		a, other := r.enrol(), r.enrol()
		good := a.open()
		first := good.hello(1)
		good.send(first)
		good.welcome()
		for _, m := range append(mistakes(other),
			inEnvelope(fault.InvalidArgs, "nonce", func(e *agentv1.Envelope) { e.Nonce = nil }),
			inFrame(fault.InvalidArgs, "must be an AGENT_HELLO", func(f *agentv1.Frame) { f.Type = agentv1.EventType_AGENT_HEARTBEAT }),
			inFrame(fault.ReplayDetected, "no newer", func(f *agentv1.Frame) { f.Message = first.GetMessage() }),
		) {
			c := a.open()
			c.send(m.make(c, agentv1.EventType_AGENT_HELLO, &agentv1.AgentHello{ProtocolVersions: []uint32{1}, InstanceId: "raw"}))
			c.goodbye(m.code, m.words)
			good.heartbeat()
		}
	})
}

func TestABadFrameEndsTheConnectionAndChangesNoJob(t *testing.T) {
	onBothTransports(t, time.Minute, func(t *testing.T, r *rig) {
		a, other := r.enrol(), r.enrol()
		earlier, id := a.connect(), a.enqueue("PING", "")
		result := &agentv1.CommandResult{JobId: id, Seq: 1}
		take := func() *conn {
			c := a.connect()
			c.expect(agentv1.EventType_COMMAND_REQUEST, new(agentv1.CommandRequest))
			return c
		}
		for _, m := range append(mistakes(other),
			inFrame(fault.InvalidSignature, "was changed", func(f *agentv1.Frame) { f.Type = agentv1.EventType_COMMAND_ERROR }),
			inEnvelope(fault.ReplayDetected, "another connection", func(e *agentv1.Envelope) { e.Nonce = earlier.session.Nonce }),
			mistake{fault.InvalidArgs, "only one hello", func(c *conn, _ agentv1.EventType, _ frames.Message) *agentv1.Frame { return c.hello(1) }},
			mistake{fault.ReplayDetected, "received before", func(c *conn, _ agentv1.EventType, _ frames.Message) *agentv1.Frame {
				f := c.seal(agentv1.EventType_AGENT_HEARTBEAT, new(agentv1.AgentHeartbeat))
				c.send(f)
				c.expect(agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply))
				return f
			}},
			mistake{fault.LimitExceeded, "the limit is", func(c *conn, kind agentv1.EventType, _ frames.Message) *agentv1.Frame {
				return c.seal(kind, &agentv1.CommandResult{JobId: id, Seq: 1, Outcome: &agentv1.Outcome{Summary: strings.Repeat("x", 2*wirelimit.OutcomeBytes)}})
			}},
		) {
			c := take()
			c.send(m.make(c, agentv1.EventType_COMMAND_RESULT, result))
			_ = c.Send(c.seal(agentv1.EventType_COMMAND_RESULT, result)) // too late, good as it is
			c.goodbye(m.code, m.words)
			if job := r.job(id); job.GetState() != apiv1.JobState_JOB_STATE_DISPATCHED {
				t.Fatalf("after %q the job is %v", m.words, job)
			}
		}

		// Nor can another agent answer for it, under its own good name.
		for i, c := range []*conn{other.connect(), take()} {
			c.send(c.seal(agentv1.EventType_COMMAND_RESULT, result))
			c.expect(agentv1.EventType_EVENT_ACK, new(agentv1.EventAck))
			if job := r.job(id); (job.GetState() == apiv1.JobState_JOB_STATE_SUCCEEDED) != (i == 1) {
				t.Errorf("after agent %d's result the job is %v", i, job)
			}
		}
	})
}

func TestAFramePastTheTransportsLimitIsRefusedInItsTerms(t *testing.T) {
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		go c.Send(&agentv1.Frame{Type: agentv1.EventType_COMMAND_LOG, Message: make([]byte, wirelimit.FrameBytes)}) //nolint:errcheck // it is cut off
		if _, err := c.Recv(); status.Code(err) != codes.ResourceExhausted && websocket.CloseStatus(err) != websocket.StatusMessageTooBig {
			t.Errorf("got %v", err)
		}
		a.connect().heartbeat()
	})
}

func TestAMessageThatIsNoFrameIsAnswered(t *testing.T) {
	const text = `{"type": "AGENT_HEARTBEAT"}`
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		for _, begin := range []func() *conn{a.open, a.connect} {
			c := begin()
			if socket, ok := c.wire.(webSocket); !ok {
				frame := new(agentv1.Frame)
				frame.ProtoReflect().SetUnknown([]byte(text))
				c.send(frame)
			} else if err := socket.Write(t.Context(), websocket.MessageText, []byte(text)); err != nil {
				t.Fatal(err)
			}
			c.goodbye(fault.InvalidArgs, "Frame in protobuf")
		}
	})
}

func TestASignedFrameOfAnUnknownTypeIsSkipped(t *testing.T) {
	onBothTransports(t, 0, func(_ *testing.T, r *rig) {
		c := r.enrol().connect()
		c.send(c.seal(31, &agentv1.Move{Reason: "from a newer agent"}))
		c.heartbeat()
	})
}

func TestThreeMissedHeartbeatsAreDegradedAndSixOffline(t *testing.T) {
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		a.connect().heartbeat()
		last := time.Now()
		for _, step := range []struct {
			silence time.Duration
			state   apiv1.AgentState
		}{
			{3*fleet.DefaultHeartbeat - time.Second, apiv1.AgentState_AGENT_STATE_ONLINE},
			{3*fleet.DefaultHeartbeat + 2*time.Second, apiv1.AgentState_AGENT_STATE_DEGRADED},
			{6*fleet.DefaultHeartbeat - time.Second, apiv1.AgentState_AGENT_STATE_DEGRADED},
			{6*fleet.DefaultHeartbeat + 2*time.Second, apiv1.AgentState_AGENT_STATE_OFFLINE},
		} {
			time.Sleep(time.Until(last.Add(step.silence)))
			if got := a.described().GetState(); got != step.state {
				t.Errorf("after %s it is %s, want %s", step.silence, got, step.state)
			}
		}
	})
}

func TestAnIdleStreamOutlastsItsPings(t *testing.T) {
	const heartbeat = 10 * time.Minute // the longest, so that only pings cross in between
	onBothTransports(t, heartbeat, func(_ *testing.T, r *rig) {
		c := r.enrol().connect()
		for range 2 {
			time.Sleep(heartbeat)
			c.heartbeat()
		}
	})
}

func TestAJobIsRetriedOnlyWithNoResultAndPastItsTimeout(t *testing.T) {
	onBothTransports(t, 0, func(t *testing.T, r *rig) {
		a := r.enrol()
		c, id, began := a.connect(), a.enqueue("PING", ""), time.Now()
		first, second := new(agentv1.CommandRequest), new(agentv1.CommandRequest)
		c.expect(agentv1.EventType_COMMAND_REQUEST, first)
		if uuid.Validate(first.GetCmdId()) != nil || first.GetJobId() != id || first.GetEnvelope().GetTraceId() != r.job(id).GetTraceId() {
			t.Errorf("the request is %v", first)
		}
		c.send(c.seal(agentv1.EventType_COMMAND_ACK, &agentv1.CommandAck{CmdId: first.GetCmdId(), JobId: id, Accepted: true, Started: true}))
		for r.job(id).GetAttempts() == 1 && time.Since(began) < time.Hour {
			c.heartbeat()
			time.Sleep(7 * time.Second)
		}
		c.expect(agentv1.EventType_COMMAND_REQUEST, second)
		if waited := time.Since(began); waited < time.Minute || second.GetCmdId() == first.GetCmdId() || second.GetIdempotencyKey() != first.GetIdempotencyKey() {
			t.Errorf("after %s came %v", waited, second)
		}
		c.send(c.seal(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: id, Seq: 1}))
		c.expect(agentv1.EventType_EVENT_ACK, new(agentv1.EventAck))
		for range 20 {
			time.Sleep(fleet.DefaultHeartbeat)
			c.heartbeat() // and no request comes in between
		}
	})
}
