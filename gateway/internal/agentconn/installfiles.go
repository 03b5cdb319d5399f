package agentconn

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// InstallFiles has the scripts and binaries that install commands download, by their SHA-256 in hex.
type InstallFiles interface {
	Open(ctx context.Context, sha256 string) (io.ReadSeeker, error)
}

// serveInstallFile sends a script or a binary to a host that has no agent yet. The connection stays among the
// unauthenticated ones and keeps their limits, except that it may last for InstallDownloadTime.
func (g *Server) serveInstallFile(w http.ResponseWriter, r *http.Request) {
	p := httpPeer(r)
	w.Header().Set("Connection", "close")
	if err := p.busy(); err != nil {
		refuseInText(w, err)
		return
	}
	content, err := g.InstallFiles.Open(r.Context(), r.PathValue("sha256"))
	if err != nil {
		refuseInText(w, g.logRefusal("an installer's download", p, err))
		return
	}
	p.release()
	p.accepted.KeepOpen()
	timeout := time.AfterFunc(InstallDownloadTime, func() { _ = p.Close() })
	defer timeout.Stop()

	waiting, cancel := context.WithTimeout(r.Context(), InstallDownloadWait)
	defer cancel()
	release, ok := g.installDownloads.Acquire(waiting, listen.Source(r.RemoteAddr), p.accepted.Reclaim)
	if !ok {
		busy := fault.New(fault.LimitExceeded, "the gateway is serving %d installers already; try again shortly", InstallDownloads)
		refuseInText(w, g.logRefusal("an installer's download", p, busy))
		return
	}
	defer release()
	p.accepted.BeginDownload()
	w.Header().Set("Content-Type", "application/octet-stream")
	r.Header.Del("Range") // A request for many small ranges would read a chunk of the store for each.
	http.ServeContent(w, r, "", time.Time{}, content)
}

// refuseInText answers a client such as curl, which repeats a request after the status 429 or 503.
func refuseInText(w http.ResponseWriter, err error) {
	http.Error(w, fault.From(err).Message, fault.HTTPStatus(err))
}
