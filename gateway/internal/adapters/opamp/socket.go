package opamp

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/presence"
)

// probeWait is how long a socket has to show that it is alive, when another
// connection claims one of its UIDs.
const probeWait = 5 * time.Second

// socket is one WebSocket, which may carry many agents. One goroutine handles and
// writes everything, so a slow agent slows only its own socket.
type socket struct {
	server *Server
	conn   *websocket.Conn
	peer   peer
	// sessions belongs to that goroutine.
	sessions map[wire.UID]*session
	woken    notify.Signal

	mu sync.Mutex // guards due
	// due holds the sessions that may have news, with the reason if they must end.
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
	conn.SetReadLimit(wirelimit.FrameBytes) // which counts after decompression
	k := &socket{server: s, conn: conn, peer: p, sessions: map[wire.UID]*session{}, woken: notify.New(), due: map[*session]error{}}

	// A read that is cancelled drops the connection, so the close frame goes first.
	reading, stop := context.WithCancel(context.WithoutCancel(r.Context()))
	var wg sync.WaitGroup
	frames, pongs := make(chan frame), notify.New()
	wg.Go(func() { k.read(reading, paceOf(r), frames) })
	wg.Go(func() { k.ping(reading, pongs) })
	k.run(r.Context(), frames, pongs)
	for _, session := range k.sessions {
		k.drop(session)
	}
	cut := time.AfterFunc(farewell, stop)
	wg.Go(func() {
		for range frames { // the reader must get as far as the peer's close frame
		}
	})
	_ = conn.Close(websocket.StatusGoingAway, "") // it may be gone already
	cut.Stop()
	stop()
	wg.Wait()
}

func (k *socket) read(ctx context.Context, pace *rate.Limiter, frames chan<- frame) {
	defer close(frames)
	for pace.Wait(ctx) == nil {
		kind, data, err := k.conn.Read(ctx)
		if err != nil {
			return
		}
		frames <- frame{kind, data}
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
		if k.answers(ctx, presence.MissedForDegraded*interval) {
			pongs.Notify()
		}
	}
}

func (k *socket) answers(ctx context.Context, within time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	return k.conn.Ping(ctx) == nil
}

// run returns when the socket should close. One with no agent on it stays for a
// while, since a client that is closed on dials again at once.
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
				k.wake(session, nil) // for what lost hints, time and revocations have brought
			}
		case <-k.woken:
			open = k.push(ctx)
		}
	}
}

// handle reports whether the socket stays open, as do push and send.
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
		return k.send(ctx, m.GetInstanceUid(), reply{}, fault.New(fault.InvalidArgs, "one WebSocket may carry %d agents; open another", OpAMPAgentsPerSocket))
	}
	answer, err := session.receive(ctx, m)
	if m.GetAgentDisconnect() != nil || answer.GetAgentIdentification() != nil || fault.Is(err, fault.Unauthorized) {
		k.drop(session)
	} else if err == nil && answer.more {
		k.wake(session, nil)
	}
	return k.send(ctx, m.GetInstanceUid(), answer, err)
}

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
			answer, err = session.news(ctx)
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

// send closes on an error that may pass: the client then dials again, and is told
// in a way that it heeds how long to wait.
func (k *socket) send(ctx context.Context, uid []byte, answer reply, err error) bool {
	if err != nil {
		k.server.complain(k.peer.Remote, err)
		answer = reply{ServerToAgent: k.server.failure(uid, err)}
	}
	return k.write(ctx, answer) && !fault.IsRetryable(err)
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

// wake has a session looked at, or with a reason ended. It does not block.
func (k *socket) wake(session *session, reason error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.due[session] == nil {
		k.due[session] = reason
	}
	k.woken.Notify()
}

// join gives a session its claim, and has it hear of whatever concerns it.
func (k *socket) join(ctx context.Context, session *session, visit fleet.ExternalConnection) (err error) {
	s := k.server
	visit.Notify = func() { k.wake(session, nil) }
	visit.End = func(reason error) { k.wake(session, reason) }
	if session.claim, err = s.config.Presence.ConnectExternal(ctx, visit); err != nil {
		return err
	}
	session.watches = []func(){s.config.Rollouts.Watch(visit.Server, visit.Notify), s.Watch(visit.Server.TenantID, visit.Notify)}
	k.sessions[session.uid] = session
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sockets[visit.Server] = k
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
	return k != nil && k.answers(ctx, probeWait) && holder() == k
}
