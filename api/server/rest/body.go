package rest

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// bodies reads REST's requests, which happens before the Server has seen their keys.
// So it reads a large one only for a caller who has a key, and within the limit of
// the key's tenant.
type bodies struct {
	access apiv1.AccessServiceClient
	large  server.Admission
}

// read reads the body whole, so that its size and its time have limits that a long
// reply does not share. The caller must call done once it has answered.
func (b *bodies) read(w http.ResponseWriter, r *http.Request) (done func(), err error) {
	done = func() {}
	if r.Body == http.NoBody {
		return done, nil
	}
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(wirelimit.RequestTime)) // without it, the server's own limits hold
	defer control.SetReadDeadline(time.Time{})                         //nolint:errcheck // as above
	var body bytes.Buffer
	source := http.MaxBytesReader(w, r.Body, wirelimit.RequestBytes)
	n, err := body.ReadFrom(io.LimitReader(source, server.SmallRequestBytes+1))
	if err == nil && n > server.SmallRequestBytes {
		ticket, refusal := b.admit(r)
		if refusal != nil {
			_, _ = io.Copy(io.Discard, source) // many clients read no answer until they have sent it all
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

func (b *bodies) admit(r *http.Request) (*server.Ticket, error) {
	who, err := b.access.WhoAmI(metadata.NewOutgoingContext(r.Context(), callMetadata(r)), new(apiv1.WhoAmIRequest))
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
