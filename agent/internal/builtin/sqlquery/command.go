package sqlquery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"modernc.org/sqlite"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/abandon"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
	"github.com/yakgate/yakgate/internal/base/sqltext"
)

// Command returns QUERY over the given tables, plus shell and read_file. Command checks the SQLite driver's type, but
// opens no database. If the driver is incompatible, every query fails with an error that says so.
func Command(tables ...Table) command.Command {
	return newEngine(tables, reflect.TypeFor[sqlite.Backup]()).command()
}

type engine struct {
	spec commandspec.Spec
	// idle holds a database for each query that may run now. A query in a child process uses only its sources.
	idle chan *database
	// idleForShell is the same for the queries that call shell.
	idleForShell     chan *database
	timeout, overrun time.Duration
	// inChild says that each query runs in a child process.
	inChild bool
	blocked abandon.Tracker
	// driverErr is set if the SQLite driver is incompatible. Every query then fails with it.
	driverErr error
}

// newEngine passes connHolder to findHandleField.
func newEngine(tables []Table, connHolder reflect.Type) *engine {
	handle, driverErr := findHandleField(connHolder)
	e := &engine{
		spec: commandspec.MustBuiltin(commandspec.Query), idle: make(chan *database, SQLQueries),
		idleForShell: make(chan *database, SQLShellQueries),
		timeout:      SQLTime, overrun: SQLOverrun, driverErr: driverErr, inChild: canStartChild.Load(),
	}
	sources := tableFunctions()
	for _, t := range tables {
		sources = append(sources, source{
			Table: t,
			call:  func(q *query, _ []rows.Value, yield yielder) error { return t.Rows(q.ctx, yield) },
		})
	}
	sources = append(sources, catalog(sources))
	for _, pool := range []chan *database{e.idle, e.idleForShell} {
		for range cap(pool) {
			pool <- &database{sources: sources, handle: handle}
		}
	}
	return e
}

func (e *engine) command() command.Command { return command.New(e.spec, e.run) }

// query is one run of one statement.
type query struct {
	// ctx is stored because SQLite's callbacks receive no context.
	ctx context.Context
	job command.Job
	sql string
	// mayRead and mayRun say whether the job is authorised to call read_file and shell.
	mayRead, mayRun bool
	// shellEnv and skipBlankLines are the options of shell.
	shellEnv       map[string]string
	skipBlankLines bool
	// pool is where the query's database goes when the query has stopped.
	pool chan<- *database
	ran  atomic.Bool // whether shell ran a script
	out  result
	// blocked counts the agent's abandoned reads. It is nil in a child process, whose reads its parent bounds.
	blocked   *abandon.Tracker
	readBytes atomic.Int64

	// Only the goroutine that runs SQLite uses the remaining fields.
	cache map[string][][]rows.Value // by table and arguments
	// callbackErr keeps the error of one of our callbacks, because SQLite would reduce it to plain text.
	callbackErr error
}

func (e *engine) run(ctx context.Context, job command.Job, args commandspec.QueryArgs) (command.Result, error) {
	if e.driverErr != nil {
		return command.Result{}, e.driverErr
	}
	statements := sqltext.Statements(args.SQL)
	if len(statements) != 1 {
		return command.Result{}, fault.Field("sql", "a query is one statement, and this has %d", len(statements))
	}
	env, err := args.Env()
	if err != nil {
		return command.Result{}, err
	}
	spec, pool := e.spec.For(job.Args()), e.idle
	if !spec.ReadOnly {
		pool = e.idleForShell
	}
	var db *database
	select {
	case db = <-pool:
	case <-ctx.Done():
		return command.Result{}, ctx.Err()
	}
	limited, cancel := context.WithTimeout(ctx, e.timeout)
	defer cancel()
	q := &query{
		ctx: limited, job: job, sql: statements[0], cache: map[string][][]rows.Value{},
		mayRead: slices.Contains(spec.Uses, commandspec.Shell), mayRun: !spec.ReadOnly,
		shellEnv: env, skipBlankLines: args.SkipBlankLines, pool: pool,
		out: result{to: job.Stdout(), maxRows: args.MaxRows}, blocked: &e.blocked,
	}
	summary, err := e.execute(db, q)
	switch {
	case err == nil || errors.Is(err, rows.ErrCutOff):
		err = nil
	case ctx.Err() != nil:
		err = ctx.Err()
	case limited.Err() != nil:
		summary.Truncated = rows.TimeLimit
		err = fault.New(fault.Timeout, "the query was stopped at the limit of %s; ask for less", e.timeout)
	case errors.Is(err, errNoMemory):
		summary.Truncated = rows.MemoryLimit
		err = fault.New(fault.LimitExceeded, "%w: SQLite may use %d MiB; ask for less", err, SQLHeapBytes>>20)
	}
	outcome := command.Result{Changed: q.ran.Load()}
	if err != nil && (summary.Truncated == "" || summary.Rows == 0) {
		return outcome, err
	}
	outcome.Summary = fmt.Sprintf("%d rows", summary.Rows)
	if summary.Rows == 1 {
		outcome.Summary = "1 row"
	}
	if summary.Truncated != "" {
		outcome.Summary += ", cut off at the limit on " + string(summary.Truncated)
	}
	outcome.Data, err = json.Marshal(summary)
	return outcome, err
}

// execute runs a query, and returns db to the pool when the query has stopped.
func (e *engine) execute(db *database, q *query) (rows.Summary, error) {
	if e.inChild {
		defer func() { q.pool <- db }()
		return runInChild(db.sources, q)
	}
	err := e.await(db, q)
	return q.out.close(), err
}

// await runs a query in this process, and returns db to the pool when the query ends. SQLite checks for an interrupt
// only between rows, so await gives up e.overrun after the query's context ends. An abandoned query can neither read
// nor write. It keeps its database until it ends, which bounds the number of abandoned queries.
func (e *engine) await(db *database, q *query) error {
	done := make(chan error, 1)
	go func() {
		defer func() {
			if p := recover(); p != nil {
				done <- fault.New(fault.Internal, "the query panicked: %v\n%s", p, debug.Stack())
			}
			q.pool <- db
		}()
		done <- db.run(q)
	}()
	select {
	case err := <-done:
		return err
	case <-q.ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(e.overrun):
		return q.ctx.Err()
	}
}

// result is a query's output. The job may close it while the query is still running.
type result struct {
	to      io.Writer
	maxRows int

	mu     sync.Mutex // guards writer and closed
	writer *rows.Writer
	closed bool
}

// write writes the header on its first call, and then the row unless the row is nil.
// A column with no declared type takes the type of its first value.
func (r *result) write(columns []rows.Column, row []rows.Value) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return rows.ErrCutOff
	}
	if r.writer == nil {
		for i, v := range row {
			if columns[i].Type == rows.Unknown {
				columns[i].Type = v.Type()
			}
		}
		r.writer, err = rows.NewWriter(r.to, columns, r.maxRows)
	}
	if err != nil || row == nil {
		return err
	}
	return r.writer.Write(row)
}

func (r *result) close() rows.Summary {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	if r.writer == nil {
		return rows.Summary{}
	}
	return r.writer.Summary()
}
