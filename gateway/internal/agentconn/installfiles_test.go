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
	"github.com/yakgate/yakgate/gateway/internal/listen"
)

const installFileBytes = 4 << 20

type oneInstallFile []byte

func (f oneInstallFile) Open(context.Context, string) (io.ReadSeeker, error) {
	return bytes.NewReader(f), nil
}

func newInstallRig(t *testing.T) *rig {
	return newRig(t, "grpc", time.Hour, func(r *rig) {
		r.InstallFiles = make(oneInstallFile, installFileBytes)
		r.Packages = make(onePackage, 1)
	})
}

// getInstallFile has no certificate, and reads only the header of the reply.
func (r *rig) getInstallFile() (status int, rest io.Reader) {
	raw := must(r.listener.DialContext(r.t.Context()))
	r.t.Cleanup(func() { _ = raw.Close() })
	conn := tls.Client(raw, &tls.Config{InsecureSkipVerify: true}) //nolint:gosec // as the install line does
	must(io.WriteString(conn, "GET /v1/install/00 HTTP/1.1\r\nHost: gateway\r\n\r\n"))
	reader := bufio.NewReader(conn)
	return must(http.ReadResponse(reader, nil)).StatusCode, reader //nolint:bodyclose // closing the connection ends the body
}

func TestInstallersAreLimitedApartFromAgents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newInstallRig(t)
		for range agentconn.InstallDownloads {
			if status, _ := r.getInstallFile(); status != http.StatusOK {
				t.Fatalf("an installer got %d", status)
			}
		}
		if status, _ := r.enrol().download(""); status != http.StatusOK {
			t.Errorf("an agent's download got %d", status)
		}
		if status, _ := r.getInstallFile(); status != http.StatusTooManyRequests {
			t.Errorf("one installer too many got %d", status)
		}
		time.Sleep(listen.KeylessStall)
		if status, _ := r.getInstallFile(); status != http.StatusOK {
			t.Errorf("after the others have stalled, an installer got %d", status)
		}
	})
}

func TestASlowInstallerIsServedOnlyWithinItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const piece = 32 << 10
		r := newInstallRig(t)
		for takes, whole := range map[time.Duration]bool{agentconn.InstallDownloadTime / 2: true, agentconn.InstallDownloadTime * 2: false} {
			_, content := r.getInstallFile()
			var total int64
			for n := int64(piece); n == piece; total += n {
				time.Sleep(takes / (installFileBytes / piece))
				n, _ = io.CopyN(io.Discard, content, piece)
			}
			if (total == installFileBytes) != whole {
				t.Errorf("a download that takes %s got %d bytes", takes, total)
			}
		}
	})
}
