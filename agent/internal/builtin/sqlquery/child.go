package sqlquery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"reflect"
	"runtime"
	"sync/atomic"
	"syscall"

	"modernc.org/sqlite"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
)

const (
	// childFlag is the only argument of a query's child process.
	childFlag = "--yakgate-query-process"
	// ownProgram is the running program, even after an update has replaced its file.
	ownProgram = "/proc/self/exe"
	// The child's descriptors for the two pipes. Standard output is not used, because a program's init functions
	// may print to it.
	fromParentFD, toParentFD = 3, 4
)

// canStartChild says that this program calls Init, so that starting it again with childFlag runs a query.
var canStartChild atomic.Bool

// Init makes this program run each query in a child process, which is the program itself. In that child, Init runs
// the query and exits. It does nothing outside Linux, or without /proc.
func Init() {
	if runtime.GOOS != "linux" {
		return
	}
	if len(os.Args) != 2 || os.Args[1] != childFlag {
		_, err := os.Stat(ownProgram)
		canStartChild.Store(err == nil)
		return
	}
	// A signal to the agent's process group begins its grace period, during which queries go on.
	signal.Ignore(os.Interrupt, syscall.SIGTERM)
	if err := serveParent(os.NewFile(fromParentFD, "parent"), os.NewFile(toParentFD, "parent")); err != nil {
		fmt.Fprintf(os.Stderr, "%s is only for the agent's own use: %v\n", childFlag, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// parent is the agent, as its child process sees it. As an io.Writer, it takes one line of the result at a time.
type parent struct {
	out     *json.Encoder
	replies chan tableReply
}

// serveParent runs one statement. It returns as soon as the parent is gone, even if the statement is still running.
// Its caller then exits, which ends both goroutines.
func serveParent(from io.Reader, to io.Writer) error {
	in := json.NewDecoder(from)
	var s statement
	if err := in.Decode(&s); err != nil {
		return err
	}
	p := &parent{out: json.NewEncoder(to), replies: make(chan tableReply)}
	done := make(chan error, 2)
	go func() {
		for {
			var reply tableReply
			if in.Decode(&reply) != nil {
				done <- nil
				return
			}
			p.replies <- reply
		}
	}()
	go func() { done <- p.out.Encode(childMessage{End: p.run(s)}) }()
	return <-done
}

func (p *parent) run(s statement) *statementEnd {
	// The context never ends, because the parent stops a query by killing this process.
	q := &query{
		ctx: context.Background(), sql: s.SQL, cache: map[string][][]rows.Value{},
		out: result{to: p, maxRows: s.MaxRows},
	}
	handle, err := findHandleField(reflect.TypeFor[sqlite.Backup]())
	if err == nil {
		db := &database{handle: handle}
		for i, t := range s.Tables {
			db.sources = append(db.sources, p.source(i, t))
		}
		err = db.run(q)
	}
	end := &statementEnd{Truncated: q.out.close().Truncated, NoMemory: errors.Is(err, errNoMemory)}
	if !errors.Is(err, rows.ErrCutOff) {
		end.Error = errorToWire(err)
	}
	return end
}

// source returns a table whose rows the parent reads.
func (p *parent) source(index int, t tableOutline) source {
	return source{
		Table: Table{Name: t.Name, Columns: t.Columns, Extra: t.Extra}, params: t.Params,
		refuse: func(*query) error { return errorFromWire(t.Refusal) },
		call: func(_ *query, args []rows.Value, yield yielder) error {
			if err := p.out.Encode(childMessage{Read: &tableRead{Table: index, Args: args}}); err != nil {
				return fault.New(fault.Internal, "ask the agent for the table %s: %w", t.Name, err)
			}
			reply := <-p.replies
			for ; !reply.End; reply = <-p.replies {
				yield(reply.Row...) // The parent has applied the same limit, so every row fits.
			}
			return errorFromWire(reply.Error)
		},
	}
}

func (p *parent) Write(line []byte) (int, error) {
	return len(line), p.out.Encode(childMessage{Line: line})
}
