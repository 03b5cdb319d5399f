package rest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/grpc-ecosystem/grpc-gateway/v2/utilities"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// firstMessageWait is how long a stream holds back its headers. A call that is refused
	// within that time gets an HTTP error status, instead of 200 and an error event.
	firstMessageWait = 500 * time.Millisecond
	// pingInterval is how often an idle stream sends a comment, so that proxies do not close it.
	pingInterval = 15 * time.Second
)

// addStreams serves the streaming methods in the forms that HTTP clients know:
// server-sent events, and plain downloads.
func addStreams(mux *http.ServeMux, conn *grpc.ClientConn) {
	mux.HandleFunc("GET /v1/events/watch", func(w http.ResponseWriter, r *http.Request) {
		req := new(apiv1.WatchEventsRequest)
		serveEvents(w, r, req, func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.Event], error) {
			req.Cursor = cmp.Or(r.Header.Get("Last-Event-ID"), req.GetCursor())
			return apiv1.NewEventServiceClient(conn).WatchEvents(ctx, req)
		}, func(e *apiv1.Event) event { return event{id: e.GetCursor(), data: e} })
	})
	mux.HandleFunc("GET /v1/jobs/{id}/watch", func(w http.ResponseWriter, r *http.Request) {
		req := &apiv1.WatchJobRequest{Id: r.PathValue("id")}
		serveEvents(w, r, req, func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.WatchJobResponse], error) {
			if last := r.Header.Get("Last-Event-ID"); last != "" {
				seq, err := strconv.ParseUint(last, 10, 64)
				if err != nil {
					return nil, fault.Field("Last-Event-ID", "must be the id of one of this job's output events")
				}
				req.AfterSeq = seq
			}
			return apiv1.NewJobServiceClient(conn).WatchJob(ctx, req)
		}, func(m *apiv1.WatchJobResponse) event {
			if chunk := m.GetOutput(); chunk != nil {
				return event{name: "output", id: strconv.FormatUint(chunk.GetSeq(), 10), data: chunk}
			}
			return event{name: "job", data: m.GetJob()}
		})
	})
	mux.HandleFunc("GET /v1/batches/{id}/watch", func(w http.ResponseWriter, r *http.Request) {
		req := &apiv1.WatchBatchRequest{Id: r.PathValue("id")}
		serveEvents(w, r, req, func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.Batch], error) {
			return apiv1.NewBatchServiceClient(conn).WatchBatch(ctx, req)
		}, func(b *apiv1.Batch) event { return event{data: b} })
	})
	mux.HandleFunc("GET /v1/status", func(w http.ResponseWriter, r *http.Request) {
		req := new(apiv1.WatchStatusRequest)
		serveEvents(w, r, req, func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.AgentStatus], error) {
			return apiv1.NewFleetServiceClient(conn).WatchStatus(ctx, req)
		}, func(s *apiv1.AgentStatus) event { return event{data: s} })
	})
	mux.HandleFunc("GET /v1/store/check", func(w http.ResponseWriter, r *http.Request) {
		req := new(apiv1.CheckStoreRequest)
		serveEvents(w, r, req, func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.CheckStoreResponse], error) {
			return apiv1.NewAdminServiceClient(conn).CheckStore(ctx, req)
		}, func(m *apiv1.CheckStoreResponse) event { return event{data: m} })
	})
	mux.HandleFunc("POST /v1/query", func(w http.ResponseWriter, r *http.Request) {
		serveQuery(w, r, apiv1.NewQueryServiceClient(conn))
	})
	mux.HandleFunc("GET /v1/audit/export", func(w http.ResponseWriter, r *http.Request) {
		export := apiv1.NewAuditServiceClient(conn).ExportAudit
		serveFile(w, r, new(apiv1.ExportAuditRequest), export, (*apiv1.ExportAuditResponse).GetData)
	})
	mux.HandleFunc("GET /v1/backup", func(w http.ResponseWriter, r *http.Request) {
		backup := apiv1.NewAdminServiceClient(conn).Backup
		serveFile(w, r, new(apiv1.BackupRequest), backup, (*apiv1.BackupResponse).GetData)
	})
}

func outgoing(r *http.Request) context.Context {
	return metadata.NewOutgoingContext(r.Context(), callMetadata(r))
}

// event is one server-sent event.
type event struct {
	name, id string
	data     proto.Message
}

// serveEvents fills req from the URL's query, opens the gRPC stream, and sends each message as an event.
func serveEvents[M any](
	w http.ResponseWriter, r *http.Request, req proto.Message,
	open func(context.Context) (grpc.ServerStreamingClient[M], error), describe func(*M) event,
) {
	if err := checkQuery(r.Context(), req); err != nil {
		writeError(w, err)
		return
	}
	if err := runtime.PopulateQueryParameters(req, r.URL.Query(), new(utilities.DoubleArray)); err != nil {
		writeError(w, fault.New(fault.InvalidArgs, "%w", err))
		return
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(outgoing(r))
	defer cancel()
	messages, ended := make(chan *M), make(chan error, 1)
	wg.Go(func() {
		stream, err := open(ctx)
		for err == nil {
			var m *M
			m, err = stream.Recv()
			if err == nil {
				select {
				case messages <- m:
				case <-ctx.Done():
				}
			}
		}
		ended <- err
	})
	begun := false
	ping := time.NewTicker(firstMessageWait)
	defer ping.Stop()
	for {
		text := []byte(":\n\n")
		select {
		case <-ping.C:
		case m := <-messages:
			e := describe(m)
			data, _ := jsonLine(e.data) // The message has just been decoded, so it is valid.
			text = eventText(e.name, e.id, data)
		case err := <-ended:
			if errors.Is(err, io.EOF) {
				return
			}
			if !begun {
				writeError(w, err)
			} else {
				_, _ = w.Write(eventText("error", "", errorJSON(err))) // the stream ends either way
			}
			return
		}
		if !begun {
			w.Header().Set("Content-Type", "text/event-stream")
			w.Header().Set("X-Accel-Buffering", "no")
			begun = true
		}
		ping.Reset(pingInterval)
		if _, err := (flushingWriter{w}).Write(text); err != nil {
			return
		}
	}
}

func eventText(name, id string, line []byte) []byte {
	var text bytes.Buffer
	if name != "" {
		fmt.Fprintf(&text, "event: %s\n", name)
	}
	if id != "" {
		fmt.Fprintf(&text, "id: %s\n", id)
	}
	fmt.Fprintf(&text, "data: %s\n", line)
	return text.Bytes()
}

// serveFile sends the data of a gRPC stream as one download. The request has no fields.
func serveFile[R proto.Message, M any](
	w http.ResponseWriter, r *http.Request, req R,
	open func(context.Context, R, ...grpc.CallOption) (grpc.ServerStreamingClient[M], error), data func(*M) []byte,
) {
	if err := checkQuery(r.Context(), req); err != nil {
		writeError(w, err)
		return
	}
	stream, err := open(outgoing(r), req)
	begun := false
	for err == nil {
		var m *M
		m, err = stream.Recv()
		if err == nil {
			w.Header().Set("Content-Type", "application/octet-stream")
			begun = true
			_, err = flushingWriter{w}.Write(data(m))
		}
	}
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, errReplyRefused):
	case begun:
		panic(http.ErrAbortHandler) // Break the connection, so that the caller cannot mistake a part for the whole.
	default:
		writeError(w, err)
	}
}

// flushingWriter sends each write at once. A write fails if the caller has stopped reading.
type flushingWriter struct{ to http.ResponseWriter }

func (f flushingWriter) Write(data []byte) (int, error) {
	n, err := f.to.Write(data)
	if err == nil {
		err = http.NewResponseController(f.to).Flush()
	}
	return n, err
}
