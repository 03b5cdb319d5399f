package opamp

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp/wire"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/liveness"
)

// probeTimeout is how long a socket has to show that it is alive, when another connection claims one of its UIDs.
const probeTimeout = 5 * time.Second

// socket is one WebSocket, which may carry many agents. One goroutine handles and
// writes everything, so a slow agent slows only its own socket.
type socket struct {
	server *Server
	conn   *websocket.Conn
	peer   peer
	// sessions is used only by that goroutine.
	sessions map[wire.UID]*session
	woken    notify.Signal

	mu sync.Mutex // guards due
	// due holds the sessions that may have something to push. A value that is not nil is the reason why the session
	// must end.
	due map[*session]error
}

type frame struct {
	kind websocket.MessageType
	data []byte
}

func (s *Server) serveSocket(w http.ResponseWriter, r *http.Request, p peer) {
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{CompressionMode: websocket.CompressionNoContextTakeover})
	if err != nil {
		return // Accept has answered
	}
	conn.SetReadLimit(int64(messageCost.Bytes)) // which counts after decompression
	k := &socket{
		server: s, conn: conn, peer: p,
		sessions: map[wire.UID]*session{}, woken: notify.New(), due: map[*session]error{},
	}

	// Cancelling a read drops the connection. So the reader's context ends only after the close frame has been sent.
	reading, stop := context.WithCancel(context.WithoutCancel(r.Context()))
	var wg sync.WaitGroup
	frames := make(chan frame)
	pongs := notify.New()
	wg.Go(func() { k.read(reading, limiterOf(r), frames) })
	wg.Go(func() { k.ping(reading, pongs) })
	k.run(r.Context(), frames, pongs)
	for _, session := range k.sessions {
		k.drop(session)
	}
	forceClose := time.AfterFunc(shutdownGrace, stop)
	wg.Go(func() {
		for range frames { // the reader must get as far as the peer's close frame
		}
	})
	_ = conn.Close(websocket.StatusGoingAway, "") // it may be gone already
	forceClose.Stop()
	stop()
	wg.Wait()
}

func (k *socket) read(ctx context.Context, limiter *rate.Limiter, frames chan<- frame) {
	defer close(frames)
	accepted := listen.FromContext(ctx)
	for limiter.Wait(ctx) == nil {
		kind, message, err := k.conn.Reader(ctx)
		if err != nil {
			return
		}
		// A message has no deadline, because a slow link may need long for it. Instead, the port bounds the
		// memory of all unfinished messages.
		data, err := io.ReadAll(accepted.Meter(message))
		if err != nil {
			return
		}
		frames <- frame{kind, data}
		accepted.Hold(0)
	}
}

// ping stands in for the heartbeats that older agents do not send.
func (k *socket) ping(ctx context.Context, pongs notify.Signal) {
	interval := k.server.config.Heartbeat
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if k.answersPing(ctx, liveness.MissedForDegraded*interval) {
			pongs.Notify()
		}
	}
}

func (k *socket) answersPing(ctx context.Context, within time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	return k.conn.Ping(ctx) == nil
}

// run returns when the socket should close. A socket without agents stays open for a while, because a client whose
// socket is closed dials again at once.
func (k *socket) run(ctx context.Context, frames <-chan frame, pongs <-chan struct{}) {
	idle := time.NewTicker(max(k.server.config.Heartbeat, wirelimit.Handshake))
	defer idle.Stop()
	for open := true; open; {
		select {
		case <-ctx.Done():
			return
		case <-idle.C:
			open = len(k.sessions) > 0
		case f, more := <-frames:
			open = more && k.handle(ctx, f)
		case <-pongs:
			for _, session := range k.sessions {
				session.claim.KeepAlive()
				k.wake(session, nil) // this catches up on lost hints, due renewals and revocations
			}
		case <-k.woken:
			open = k.push(ctx)
		}
	}
}

// handle answers one frame, and reports whether the socket stays open.
func (k *socket) handle(ctx context.Context, f frame) bool {
	m, err := wire.DecodeFrame(f.data)
	if f.kind != websocket.MessageBinary {
		err = fault.New(fault.InvalidArgs, "OpAMP's WebSocket messages are binary, and this one is text")
	}
	if err != nil {
		return k.send(ctx, m.GetInstanceUid(), reply{}, err)
	}
	session := k.server.newSession(k.peer, m, k)
	if known := k.sessions[session.uid]; known != nil {
		session = known
	} else if len(k.sessions) >= OpAMPAgentsPerSocket {
		err := fault.New(fault.InvalidArgs, "one WebSocket may carry %d agents; open another", OpAMPAgentsPerSocket)
		return k.send(ctx, m.GetInstanceUid(), reply{}, err)
	}
	answer, err := session.receive(ctx, m)
	if m.GetAgentDisconnect() != nil || answer.GetAgentIdentification() != nil || fault.Is(err, fault.Unauthorized) {
		k.drop(session)
	} else if err == nil && answer.more {
		k.wake(session, nil)
	}
	return k.send(ctx, m.GetInstanceUid(), answer, err)
}

// push sends what the due sessions have to say, and reports whether the socket stays open.
func (k *socket) push(ctx context.Context) bool {
	k.mu.Lock()
	due := k.due
	k.due = map[*session]error{}
	k.mu.Unlock()
	for session, err := range due {
		if k.sessions[session.uid] != session {
			continue
		}
		var answer reply
		if err == nil {
			answer, err = session.unsolicited(ctx)
			if fault.Is(err, fault.Unavailable) && !k.server.config.Cluster.Isolated() {
				session.delivery.Uncertain = true // the next ping tries again
				continue
			}
		}
		if err != nil {
			k.drop(session)
			if k.write(ctx, reply{ServerToAgent: k.server.failure(session.uid.Bytes(), err)}) && len(k.sessions) > 0 {
				continue
			}
			return false
		}
		if answer.more {
			k.wake(session, nil)
		}
		if answer.ServerToAgent != nil && !k.write(ctx, answer) {
			return false
		}
	}
	return true
}

// send writes an answer or an error, and reports whether the socket stays open. A retryable error closes it. The client
// then dials again, and obeys the Retry-After of that request. The exception is an agent that is over its budget,
// because dialling would cost it more, and the socket's other agents are not at fault.
func (k *socket) send(ctx context.Context, uid []byte, answer reply, err error) bool {
	if err != nil {
		k.server.logRefusal(k.peer.Remote, err)
		answer = reply{ServerToAgent: k.server.failure(uid, err)}
	}
	return k.write(ctx, answer) && (!fault.IsRetryable(err) || errors.Is(err, fleet.ErrOverBudget))
}

func (k *socket) write(ctx context.Context, answer reply) bool {
	ctx, cancel := context.WithTimeout(ctx, OpAMPTransfer)
	defer cancel()
	data, err := wire.EncodeFrame(answer.ServerToAgent)
	if err == nil {
		err = k.conn.Write(ctx, websocket.MessageBinary, data)
	}
	if err == nil && answer.sent != nil {
		answer.sent(ctx)
	}
	return err == nil
}

// wake marks a session as due for push. If reason is not nil, push ends the session. wake does not block.
func (k *socket) wake(session *session, reason error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.due[session] == nil {
		k.due[session] = reason
	}
	k.woken.Notify()
}

// join adds a session to the socket, gives it its claim, and subscribes it to changes of roll-outs and settings.
func (k *socket) join(ctx context.Context, session *session, connection fleet.ExternalConnection) (err error) {
	s := k.server
	connection.Notify = func() { k.wake(session, nil) }
	connection.End = func(reason error) { k.wake(session, reason) }
	session.claim, err = s.config.Presence.ConnectExternal(ctx, connection)
	if err != nil {
		return err
	}
	session.watches = []func(){
		s.config.Rollouts.Watch(connection.Server, connection.Notify),
		s.Watch(connection.Server.TenantID, connection.Notify),
	}
	k.sessions[session.uid] = session
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sockets[connection.Server] = k
	return nil
}

func (k *socket) drop(session *session) {
	if k.sessions[session.uid] != session {
		return
	}
	delete(k.sessions, session.uid)
	session.claim.Close()
	for _, cancel := range session.watches {
		cancel()
	}
	s := k.server
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sockets[session.claim.Server] == k {
		delete(s.sockets, session.claim.Server)
	}
}

// isLive reports whether an agent is on a socket of this gateway that still answers.
func (s *Server) isLive(ctx context.Context, agent fleet.Server) bool {
	holder := func() *socket {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.sockets[agent]
	}
	k := holder()
	return k != nil && k.answersPing(ctx, probeTimeout) && holder() == k
}
