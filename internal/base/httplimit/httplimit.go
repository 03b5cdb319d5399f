// Package httplimit bounds how long the caller of an HTTP/1.1 server can block a handler, by not
// sending the request's body or by not reading the reply.
//
// The timeouts of http.Server cannot do that for streams and downloads, because they bound a whole reply.
package httplimit

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
)

const (
	// pieceBytes is the most that one write sends under one deadline. So a slow caller that keeps
	// reading is not mistaken for one that has stopped.
	pieceBytes = 64 << 10
	// endGrace is how long a handler may still write after End, to tell the caller why.
	endGrace = 2 * time.Second
)

// Limits bounds one request. Every field is required.
type Limits struct {
	// Bytes is the size of the body. Reading more fails with an *http.MaxBytesError.
	Bytes int64
	// Read is how long the whole body may take to arrive.
	Read time.Duration
	// Stall is how long the caller may read nothing of a reply.
	Stall time.Duration
	// Exceeded is called with the name of a limit that has cut or refused the request.
	Exceeded func(limit string)
}

type exchangeKey struct{}

// Serve runs a handler under the limits.
func Serve(w http.ResponseWriter, r *http.Request, limits Limits, handler http.Handler) {
	e := &exchange{ResponseWriter: w, control: http.NewResponseController(w), limits: limits}
	r = r.WithContext(context.WithValue(r.Context(), exchangeKey{}, e))
	if r.Body != http.NoBody {
		// The server clears this deadline when the body has ended. Nothing else may clear it, because
		// the server itself reads what a handler leaves of a body.
		_ = e.control.SetReadDeadline(time.Now().Add(limits.Read)) // It fails only if the connection is closed.
		e.reading = true
		r.Body = body{http.MaxBytesReader(w, r.Body, limits.Bytes), e}
	}
	defer e.finish()
	handler.ServeHTTP(e, r)
}

// End interrupts the request that ctx belongs to. A read of its body fails with the cause at once,
// and a write fails soon after. End does nothing if the request did not pass through Serve.
func End(ctx context.Context, cause error) {
	e, ok := ctx.Value(exchangeKey{}).(*exchange)
	if !ok {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.finished || e.cause != nil {
		return
	}
	e.cause = cause
	_ = e.control.SetWriteDeadline(time.Now().Add(endGrace)) // Each fails only if the connection is closed.
	if e.reading {
		e.readCut = true
		_ = e.control.SetReadDeadline(time.Now())
	}
}

// Report passes the limit that an error names, if any, to the Exceeded of the request that ctx belongs
// to. It returns the error.
func Report(ctx context.Context, err error) error {
	if e, ok := ctx.Value(exchangeKey{}).(*exchange); ok && err != nil {
		if limit := fault.From(err).Details[quota.Detail]; limit != "" {
			e.limits.Exceeded(limit)
		}
	}
	return err
}

// exchange is one request, and the writer of its reply.
type exchange struct {
	http.ResponseWriter
	control *http.ResponseController
	limits  Limits

	mu sync.Mutex // guards the fields below
	// reading says that the body has not ended, and readCut that End has interrupted it.
	reading, readCut bool
	// finished says that the handler has returned, so the connection may be another request's.
	finished bool
	// cause is set by End, and exceeded once a time limit has been reported.
	cause    error
	exceeded bool
}

func (e *exchange) Unwrap() http.ResponseWriter { return e.ResponseWriter }

func (e *exchange) WriteHeader(status int) {
	e.beforeWrite()
	e.ResponseWriter.WriteHeader(status)
}

func (e *exchange) Write(data []byte) (written int, err error) {
	for {
		e.beforeWrite()
		n, err := e.ResponseWriter.Write(data[written:min(len(data), written+pieceBytes)])
		written += n
		if err != nil || written == len(data) {
			return written, e.explain(err, "stall")
		}
	}
}

// FlushError is what http.ResponseController calls.
func (e *exchange) FlushError() error {
	e.beforeWrite()
	return e.explain(e.control.Flush(), "stall")
}

// beforeWrite gives the next write its deadline.
func (e *exchange) beforeWrite() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.readCut {
		// A failed read cancels the context of every later request on the connection.
		e.Header().Set("Connection", "close")
	}
	if e.cause != nil {
		return
	}
	wait := e.limits.Stall
	if e.reading {
		wait += e.limits.Read // The server reads the rest of the body before it writes.
	}
	_ = e.control.SetWriteDeadline(time.Now().Add(wait)) // The write reports a closed connection.
}

// finish sets the deadline under which the server sends what the handler has left in its buffer.
func (e *exchange) finish() {
	e.beforeWrite()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.finished = true
}

// explain replaces a timeout that End caused with its cause, and reports any other timeout.
func (e *exchange) explain(err error, limit string) error {
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.cause != nil {
		return e.cause
	}
	if !e.exceeded {
		e.exceeded = true
		e.limits.Exceeded(limit)
	}
	return err
}

// body tells its exchange when it has ended.
type body struct {
	io.ReadCloser
	of *exchange
}

func (b body) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	if errors.Is(err, io.EOF) {
		b.of.mu.Lock()
		b.of.reading = false
		b.of.mu.Unlock()
	}
	return n, b.of.explain(err, "request_time")
}
