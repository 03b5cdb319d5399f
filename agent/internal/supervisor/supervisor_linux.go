package supervisor

import (
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"math"
	"net"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// supervisor is the process that runs one program. Its goroutines end with the process.
type supervisor struct {
	spec    Spec
	folder  *os.File
	scope   scope
	backlog *backlog
	stop    context.CancelCauseFunc
	// followed says that an agent is connected, and disconnected is notified when that ends.
	followed     atomic.Bool
	disconnected notify.Signal
}

// runSupervisor is the main function of a supervisor, and returns its exit code. Nobody reads that code or the
// supervisor's output: an agent reports a supervisor that leaves no result.
func runSupervisor() int {
	// At a shutdown of the host the program gets these signals too, and the supervisor must stay to record its end.
	// They are caught rather than ignored, because the program would inherit ignoring them.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	_ = os.WriteFile("/proc/self/comm", []byte(name), 0o600) // The name is only a convenience.
	syscall.CloseOnExec(folderFD)
	inherited := os.NewFile(listenerFD, socketFile)
	listener, err := net.FileListener(inherited)
	if err != nil || inherited.Close() != nil {
		return 1
	}
	s := &supervisor{folder: os.NewFile(folderFD, "folder"), disconnected: notify.New()}
	if gob.NewDecoder(os.Stdin).Decode(&s.spec) != nil {
		return 1
	}
	s.scope = enterScope(s.spec.JobID)
	if s.spec.StartFile != "" && os.Remove(s.spec.StartFile) != nil {
		s.spec.Program.CleanUp()
		return 1 // A later run of the agent has taken the start over.
	}

	ctx, stop := context.WithCancelCause(context.Background())
	s.stop = stop
	time.AfterFunc(s.spec.Timeout, func() { stop(fault.FromProto(s.spec.TimeoutReason)) })
	s.backlog = newBacklog(s.spec)
	go s.accept(listener)
	s.backlog.finish(s.runProgram(ctx))
	s.deliverResult()
	return 0
}

func (s *supervisor) runProgram(ctx context.Context) *Exit {
	defer s.spec.Program.CleanUp()
	mask := output.NewMask(s.spec.Secrets)
	// One job's output is small enough to stay in memory, so it survives a full disk.
	log := output.New(mask, spill.New("", math.MaxInt, slog.New(slog.DiscardHandler)), s.backlog.add)
	log.SendTail(output.NewTailRate(), s.backlog.wantsTail)

	p := s.spec.Program.process()
	p.Stdout = log.Writer(agentv1.OutputStream_OUTPUT_STREAM_STDOUT)
	p.Stderr = log.Writer(agentv1.OutputStream_OUTPUT_STREAM_STDERR)
	p.Strays = s.scope.others
	p.Track = func(pgid int) error {
		saveGroup(s.folder, process.IdentifyGroup(pgid))
		return nil
	}
	terminated := make(chan os.Signal, 1)
	signal.Notify(terminated, syscall.SIGTERM)
	exitCode, err := process.Run(ctx, p)
	signal.Stop(terminated) // This also waits for a signal that is being delivered.

	exit := &Exit{Name: s.spec.Program.Name, Code: exitCode, At: time.Now(), Spans: s.spec.Spans}
	if reason := context.Cause(ctx); reason != nil {
		exit.StopReason = mask.Error(fault.From(reason))
	}
	if stopped, ok := errors.AsType[*process.StoppedError](err); ok {
		exit.Signal = stopped.Signal
	}
	exit.Stopped = errors.Is(err, context.Canceled)
	if err != nil && !exit.Stopped {
		exit.Failure = mask.Error(fault.From(err))
	}
	if len(terminated) > 0 && exit.StopReason == nil && err == nil {
		noteOutsideStop(exit)
	}
	s.backlog.beginEnd()
	exit.OutputSHA256 = log.Close()
	exit.PrintedBytes = log.Printed()
	return exit
}

// noteOutsideStop records that SIGTERM came from outside the agent. systemd sends it to all of a scope at once.
func noteOutsideStop(exit *Exit) {
	when := "by a signal from outside the agent"
	if HostIsStopping() {
		when = "when the host shut down"
	}
	exit.StopReason = fault.New(fault.Cancelled, "the command was told to stop %s", when).With("reason", "shutdown").Proto()
	if exit.Code == 128+int(syscall.SIGTERM) {
		exit.Signal = "SIGTERM"
	}
}

// deliverResult returns once the result is on disk, or an agent has recorded it and deleted the job's folder.
func (s *supervisor) deliverResult() {
	select {
	case <-s.disconnected: // That was an earlier agent.
	default:
	}
	if s.followed.Load() {
		s.awaitDisconnect(ResultWait)
	}
	for {
		messages, _, _ := s.backlog.after(0)
		err := saveResult(s.folder, append([]message{s.hello()}, messages...))
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			return
		}
		s.awaitDisconnect(SaveRetry)
	}
}

func (s *supervisor) awaitDisconnect(limit time.Duration) {
	select {
	case <-s.disconnected:
	case <-time.After(limit):
	}
}

func (s *supervisor) hello() message {
	return message{Hello: &hello{Format: format, Scoped: s.scope != ""}}
}

// accept serves one agent at a time. The lock on the state folder allows only one to run.
func (s *supervisor) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			time.Sleep(time.Second) // The host is out of memory or of descriptors.
			continue
		}
		s.followed.Store(true)
		closed := make(chan struct{})
		go func() {
			defer close(closed)
			s.obey(conn)
		}()
		s.send(conn, closed)
		<-closed
		_ = conn.Close()
		s.followed.Store(false)
		s.disconnected.Notify()
	}
}

// obey acts on the agent's messages until the connection ends.
func (s *supervisor) obey(conn net.Conn) {
	for in := json.NewDecoder(conn); ; {
		var c control
		if in.Decode(&c) != nil {
			return
		}
		s.backlog.acknowledge(c.Acknowledged, c.LiveTail)
		if c.Stop != nil {
			s.stop(fault.FromProto(c.Stop))
		}
	}
}

// send writes the backlog and what is added to it, until the exit has been written or the connection ends.
func (s *supervisor) send(conn net.Conn, closed <-chan struct{}) {
	if writeMessages(conn, []message{s.hello()}) != nil {
		return
	}
	for sent := uint64(0); ; {
		messages, last, ended := s.backlog.after(sent)
		if writeMessages(conn, messages) != nil || ended {
			return
		}
		sent = last
		select {
		case <-s.backlog.grown:
		case <-closed:
			return
		}
	}
}
