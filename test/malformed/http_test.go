package malformed

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// request is an HTTP/1.1 request whose framing is valid. Go's HTTP server itself answers an unknown version with
// 505 and an unknown transfer coding with 501, as HTTP prescribes, so the fuzzer sends neither.
type request struct {
	method string
	// origin is the scheme and the address, and target is the path and the query as they are sent.
	origin, target string
	// headers has a line "Name: value" for each header. A later line replaces an earlier one of the same name.
	headers string
	body    []byte
	// staysOpen is set if the answer may rightly take minutes.
	staysOpen bool
}

func (r request) String() string {
	return fmt.Sprintf("%s %.1000q with %.1000q and %.1000q", r.method, r.target, r.headers, r.body)
}

// answer has the status 0 if the request stayed open without an answer.
type answer struct {
	status int
	header http.Header
	body   []byte
}

func (a answer) String() string { return fmt.Sprintf("%d %.1000q", a.status, a.body) }

// send makes a request, and returns an error if the answer is missing or broken.
func (s *site) send(ctx context.Context, r request) (answer, error) {
	a, err := s.sendOnce(ctx, r)
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		return s.sendOnce(ctx, r) // The gateway may have closed the connection just as it was used again.
	}
	return a, err
}

func (s *site) sendOnce(ctx context.Context, r request) (a answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, testbed.Timeout)
	defer cancel()
	if r.staysOpen {
		defer time.AfterFunc(watchTime, cancel).Stop()
	}
	req := expect.Must(http.NewRequestWithContext(ctx, r.method, r.origin, bytes.NewReader(disarmWebhook(r))))
	req.URL.Opaque, req.URL.RawQuery, _ = strings.Cut(escapeControls(r.target), "?")
	for line := range strings.SplitSeq(r.headers, "\n") {
		name, value, _ := strings.Cut(line, ": ")
		if httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value) {
			req.Header.Set(name, value)
		}
	}
	reply, err := s.web.Do(req)
	if err == nil {
		defer reply.Body.Close()
		a = answer{status: reply.StatusCode, header: reply.Header}
		// An event stream or a WebSocket may follow from a header that the fuzzer chose.
		if a.status == http.StatusSwitchingProtocols {
			return a, nil
		}
		if reply.Header.Get("Content-Type") == "text/event-stream" {
			defer time.AfterFunc(watchTime, cancel).Stop()
		}
		a.body, err = io.ReadAll(reply.Body)
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return a, nil
	}
	return a, err
}

// escapeControls escapes the bytes that would end a request line's target.
func escapeControls(target string) string {
	var escaped []byte
	for _, b := range []byte(target) {
		if b <= ' ' || b == 0x7f {
			escaped = fmt.Appendf(escaped, "%%%02X", b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}

// disarmWebhook returns the body to send. If the request could create a webhook, the body names noSuchEvent.
func disarmWebhook(r request) []byte {
	path, _, _ := strings.Cut(r.target, "?")
	plain, err := url.PathUnescape(path)
	if err == nil && !strings.Contains(strings.ToLower(plain), "webhooks") || len(r.body) == 0 {
		return r.body
	}
	var members map[string]json.RawMessage
	if json.Unmarshal(r.body, &members) != nil || members == nil {
		return []byte("{")
	}
	members["types"] = expect.Must(json.Marshal([]string{noSuchEvent}))
	return expect.Must(json.Marshal(members))
}

// compressIfAsked compresses a body if the headers say that it is. It leaves a body that the fuzzer wrote whole.
func compressIfAsked(body []byte, place uint8, raw string) []byte {
	if !strings.HasSuffix(only(inHeaders, place, raw), "Content-Encoding: gzip") {
		return body
	}
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	expect.Must(w.Write(body))
	expect.OK(w.Close())
	return zipped.Bytes()
}

func TestABodyThatBreaksOffIsTheCallersFault(t *testing.T) {
	loong := testbed.FreeAddr(t)
	s := startSite(t, func(c *gateway.Config) { c.Adapters.LoongCollector = loongCollectorAt(loong) })
	bearer := "Authorization: Bearer " + s.key
	for name, to := range map[string]struct{ address, path, headers string }{
		"REST":       {s.APIAddr(), "/v1/jobs", bearer},
		"Replicante": {s.APIAddr(), replicanteRoot + "actions/schedule/db/compact", bearer},
		"console":    {s.APIAddr(), "/console/sign-in", "Content-Type: application/x-www-form-urlencoded"},
		"enrolment":  {s.AgentAddr(), "/v1/enroll", "Accept: */*"},
		"OpAMP": {
			s.OpAMPAddr(), opampPath, "Content-Type: application/x-protobuf\r\nAuthorization: Bearer " + s.opampToken,
		},
		"LoongCollector": {loong, "/Agent/Heartbeat", "Accept: */*"},
	} {
		t.Run(name, func(t *testing.T) {
			conn := expect.Must(new(net.Dialer).DialContext(t.Context(), "tcp", to.address))
			if to.address != loong {
				conn = tls.Client(conn, s.tls)
			}
			defer conn.Close()
			expect.OK(conn.SetDeadline(time.Now().Add(testbed.Timeout)))
			fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: localhost\r\n%s\r\n", to.path, to.headers)
			fmt.Fprint(conn, "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\nnot a length\r\n")
			reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
			expect.OK(err)
			defer reply.Body.Close()
			if reply.StatusCode >= http.StatusInternalServerError {
				t.Errorf("the answer is %s", reply.Status)
			}
		})
	}
	s.log.check(t)
}
