package rest

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// bodyReader reads request bodies. That happens before the gRPC server has checked the caller's
// key. So bodyReader reads a large body only after it has checked the key itself, and has counted
// the body against the limits of the key's tenant.
type bodyReader struct {
	access apiv1.AccessServiceClient
	large  server.Admission
}

// read reads the whole body into memory. That way the body has a size limit and a deadline,
// and a long reply has neither. The caller must call done once it has answered.
func (b *bodyReader) read(w http.ResponseWriter, r *http.Request) (done func(), err error) {
	done = func() {}
	if r.Body == http.NoBody {
		return done, nil
	}
	control := http.NewResponseController(w)
	// If the deadline cannot be set, the HTTP server's own timeouts apply.
	_ = control.SetReadDeadline(time.Now().Add(wirelimit.RequestTime))
	defer control.SetReadDeadline(time.Time{}) //nolint:errcheck // as above
	var body bytes.Buffer
	source := http.MaxBytesReader(w, r.Body, wirelimit.RequestBytes)
	n, err := body.ReadFrom(io.LimitReader(source, server.SmallRequestBytes+1))
	if err == nil && n > server.SmallRequestBytes {
		ticket, refusal := b.admit(r)
		if refusal != nil {
			_, _ = io.Copy(io.Discard, source) // Many clients read no answer until they have sent the whole body.
			return done, refusal
		}
		done = ticket.Leave
		_, err = body.ReadFrom(source)
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return done, fault.New(fault.LimitExceeded, "the request is larger than %d bytes", wirelimit.RequestBytes)
	}
	if err != nil {
		return done, fault.New(fault.InvalidArgs, "the request's body did not arrive: %w", err)
	}
	r.Body = io.NopCloser(bytes.NewReader(bytes.TrimPrefix(body.Bytes(), []byte("\uFEFF"))))
	return done, nil
}

func (b *bodyReader) admit(r *http.Request) (*server.Ticket, error) {
	who, err := b.access.WhoAmI(outgoing(r), new(apiv1.WhoAmIRequest))
	if err != nil {
		return nil, fault.FromStatus(err)
	}
	ticket, err := b.large.Enter(who.GetTenant().GetId())
	if err != nil {
		return nil, err
	}
	size := wirelimit.RequestBytes
	if r.ContentLength > 0 {
		size = min(size, int(r.ContentLength))
	}
	if err := ticket.Reserve(size); err != nil {
		ticket.Leave()
		return nil, err
	}
	return ticket, nil
}
