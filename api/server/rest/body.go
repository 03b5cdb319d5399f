package rest

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/httplimit"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// bodyReader reads request bodies. That happens before the gRPC server has admitted the call. So
// bodyReader reads a large body only for a valid key, and counts it against that key's share.
type bodyReader struct{ large *quota.Counter }

func newBodyReader() bodyReader {
	return bodyReader{quota.NewCounter(server.BytesInFlight, "bytes of requests")}
}

// read reads the whole body into memory. keyErr is the error from authenticating by.
// The caller must call done once it has answered.
func (b bodyReader) read(r *http.Request, by access.Principal, keyErr error) (done func(), err error) {
	done = func() {}
	if r.Body == http.NoBody {
		return done, nil
	}
	var body bytes.Buffer
	n, err := body.ReadFrom(io.LimitReader(r.Body, server.SmallRequestBytes+1))
	if err == nil && n > server.SmallRequestBytes {
		size := wirelimit.RequestBytes
		if r.ContentLength > 0 {
			size = int(min(int64(size), r.ContentLength))
		}
		refusal := keyErr
		if refusal == nil {
			refusal = httplimit.Report(r.Context(), b.large.Take(by.Holder(), size))
		}
		if refusal != nil {
			_, _ = io.Copy(io.Discard, r.Body) // Many clients read no answer until they have sent the whole body.
			return done, refusal
		}
		done = func() { b.large.Release(by.Holder(), size) }
		_, err = body.ReadFrom(r.Body)
	}
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return done, fault.New(fault.LimitExceeded, "the request is larger than %d bytes", tooLarge.Limit)
	}
	if fault.Is(err, fault.Unauthorized) { // The key was revoked during the read.
		return done, err
	}
	if err != nil {
		return done, fault.New(fault.InvalidArgs, "the request's body did not arrive: %w", err)
	}
	r.Body = io.NopCloser(bytes.NewReader(bytes.TrimPrefix(body.Bytes(), []byte("\uFEFF"))))
	return done, nil
}
