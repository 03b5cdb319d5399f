package rest

import (
	"context"
	"errors"
	"net/http"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/httplimit"
	"github.com/yakgate/yakgate/internal/base/quota"
)

// errReplyRefused tells a handler that its caller has been sent an error instead of the reply.
var errReplyRefused = errors.New("the reply was refused, because its API key has left too many bytes unread")

// replyWriter counts a large write against the caller's key for as long as the write lasts. The gRPC server
// cannot do that, because it has handed over the reply by then.
type replyWriter struct {
	http.ResponseWriter
	ctx    context.Context
	unread *quota.Counter
	by     access.Principal
	// method is the gRPC method whose reply is written. It is empty for a stream.
	method string
	// begun says that the reply's status can no longer be changed.
	begun bool
}

// noteMethod tells a replyWriter which method's reply it is about to write.
func noteMethod(ctx context.Context, w http.ResponseWriter, _ proto.Message) error {
	if reply, ok := w.(*replyWriter); ok {
		reply.method, _ = runtime.RPCMethod(ctx)
	}
	return nil
}

func (w *replyWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *replyWriter) WriteHeader(status int) {
	w.begun = true
	w.ResponseWriter.WriteHeader(status)
}

func (w *replyWriter) Write(data []byte) (int, error) {
	begun := w.begun
	w.begun = true
	if len(data) <= server.SmallRequestBytes {
		return w.ResponseWriter.Write(data)
	}
	release, err := server.TakeReplyBytes(w.unread, w.by, w.method, len(data))
	if httplimit.Report(w.ctx, err) != nil {
		if begun {
			panic(http.ErrAbortHandler) // Break the connection, so that the caller cannot mistake a part for the whole.
		}
		writeError(w.ResponseWriter, err)
		return 0, errReplyRefused
	}
	defer release()
	return w.ResponseWriter.Write(data)
}
