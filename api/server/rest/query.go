package rest

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"

	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs/query/answer"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// serveQuery answers a SQL query with one JSON document, which it writes as the rows arrive.
// If the caller accepts server-sent events, it answers with those instead.
func serveQuery(w http.ResponseWriter, r *http.Request, queries apiv1.QueryServiceClient) {
	req := new(apiv1.QueryRequest)
	if err := new(restJSON).NewDecoder(r.Body).Decode(req); err != nil {
		writeError(w, fault.New(fault.InvalidArgs, "%w", err))
		return
	}
	if strings.Contains(r.Header.Get("Accept"), "text/event-stream") {
		serveEvents(w, r, req, func(ctx context.Context) (grpc.ServerStreamingClient[apiv1.QueryResponse], error) {
			return queries.Query(ctx, req)
		}, func(part *apiv1.QueryResponse) event { return event{data: withRESTRemedy(part)} })
		return
	}
	var part *apiv1.QueryResponse
	stream, err := queries.Query(outgoing(r), req)
	if err == nil {
		part, err = stream.Recv()
	}
	if err != nil {
		writeError(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Accel-Buffering", "no")
	document := answer.NewJSON(flushingWriter{w})
	for ; err == nil; part, err = stream.Recv() {
		if document.Add(withRESTRemedy(part)) != nil {
			return
		}
	}
	var broken error
	if !errors.Is(err, io.EOF) {
		broken = forREST(err)
	}
	_ = document.Close(broken) // A failure means that the caller has gone.
}

// withRESTRemedy makes the remedy in one server's error name a route.
func withRESTRemedy(part *apiv1.QueryResponse) *apiv1.QueryResponse {
	if host := part.GetHost(); host.GetError() != nil {
		host.Error = forREST(fault.FromProto(host.GetError())).Proto()
	}
	return part
}
