package rest

import (
	"net/http"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// checkForwardable refuses a request that gRPC cannot carry to the server. gRPC would fail such a call with
// INTERNAL, although the fault is the caller's.
func checkForwardable(r *http.Request) error {
	if !utf8.ValidString(r.URL.Path) {
		return fault.New(fault.InvalidArgs, "the path is not UTF-8; percent-encode the UTF-8 bytes of each name")
	}
	for name, values := range r.URL.Query() {
		for _, value := range values {
			if !utf8.ValidString(name) || !utf8.ValidString(value) {
				return fault.New(fault.InvalidArgs,
					"the query's parameter %.80q is not UTF-8; percent-encode the UTF-8 bytes of each value", name)
			}
		}
	}
	if !utf8.ValidString(r.Header.Get("Last-Event-ID")) {
		return fault.Field("Last-Event-ID", "must be the id of an event of this stream")
	}
	return checkForwardedHeaders(r)
}

// checkForwardedHeaders bounds the headers that become the call's metadata. They may have half of gRPC's limit,
// because gRPC adds headers of its own, and sends the idempotency key in base64.
func checkForwardedHeaders(r *http.Request) error {
	const most = wirelimit.HeaderBytes / 2
	const perHeader = 64 // HTTP/2 counts a header's name, and 32 bytes more.
	size := len(r.Host)
	for _, name := range []string{"Authorization", "Yakgate-Tenant", "Idempotency-Key", "X-Forwarded-For", "X-Forwarded-Host"} {
		for _, value := range r.Header.Values(name) {
			size += perHeader + len(value)
		}
		if size > most {
			return fault.Field(name, "is too long: the headers that the API reads may have %d bytes together", most)
		}
	}
	return nil
}
