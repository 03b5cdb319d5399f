package agentconn_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// onePackage has the same content for every hash.
type onePackage []byte

func (p onePackage) OpenPackage(context.Context, string, []byte) (io.ReadSeeker, error) {
	return bytes.NewReader(p), nil
}

// newDownloadRig returns a rig with a package that is larger than a connection's buffer.
func newDownloadRig(t *testing.T) *rig {
	return newRig(t, "grpc", time.Hour, func(r *rig) { r.Packages = make(onePackage, 2<<20) })
}

// download reads only the header of the reply. The request has the given header lines.
func (a *rawAgent) download(header string) (status int, rest io.Reader) {
	raw := must(a.listener.DialContext(a.t.Context()))
	a.t.Cleanup(func() { _ = raw.Close() })
	conn := tls.Client(raw, a.tlsConfig(a.certificate))
	must(io.WriteString(conn, "GET /v1/packages/00 HTTP/1.1\r\nHost: gateway\r\n"+header+"\r\n"))
	reader := bufio.NewReader(conn)
	reply := must(http.ReadResponse(reader, nil)) //nolint:bodyclose // closing the connection ends the body
	must(0, raw.SetReadDeadline(time.Now().Add(10*time.Minute)))
	return reply.StatusCode, reader
}

func TestAnAgentThatTakesEveryDownloadSlotGivesOneToAnother(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	synctest.Test(t, func(t *testing.T) {
		r := newDownloadRig(t)
		greedy, other := r.enrol(), r.enrol()
		var newest io.Reader
		for range agentconn.Downloads {
			var status int
			if status, newest = greedy.download(""); status != http.StatusOK {
				t.Fatalf("with nobody else downloading, an agent got %d", status)
			}
		}
		if status, _ := greedy.download(""); status != http.StatusTooManyRequests {
			t.Errorf("one download too many got %d", status)
		}
		status, content := other.download("")
		if n, _ := io.Copy(io.Discard, content); status != http.StatusOK || n != 2<<20 {
			t.Errorf("another agent got %d and %d bytes", status, n)
		}
		if n, _ := io.Copy(io.Discard, newest); n == 2<<20 {
			t.Error("the download that lost its slot was not cut")
		}
	})
}

func TestADownloadEndsWhenItStallsOrItsRequestsBodyNeverArrives(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newDownloadRig(t).enrol()
		_, stalled := a.download("")
		time.Sleep(wirelimit.DownloadStall + time.Second)
		if n, _ := io.Copy(io.Discard, stalled); n == 2<<20 {
			t.Error("a download that stalled was not cut")
		}
		began := time.Now()
		_, content := a.download("Content-Length: 100\r\n")
		_, _ = io.Copy(io.Discard, content)
		if open := time.Since(began); open > wirelimit.RequestTime+time.Second {
			t.Errorf("the connection waited %s for the body", open)
		}
	})
}
