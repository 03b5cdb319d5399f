package agentconn

import (
	"context"
	"encoding/hex"
	"io"
	"net/http"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/signing"
)

// Packages has the content that agents download.
type Packages interface {
	OpenPackage(ctx context.Context, tenantID string, sha256 []byte) (io.ReadSeeker, error)
}

// servePackage sends one of its tenant's packages to an agent, whole or in part.
func (g *Server) servePackage(w http.ResponseWriter, r *http.Request) {
	p := httpPeer(r)
	w.Header().Set("Connection", "close")
	content, release, err := g.beginDownload(r, p)
	if err != nil {
		refuse(w, g.logRefusal("a download", p, err))
		return
	}
	defer release()
	p.release()
	p.accepted.BeginDownload()
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(deadlineWriter{w, p}, r, "", time.Time{}, content)
}

// beginDownload opens the package, and takes a slot for the agent. If no slot is free, it cuts a download of an
// agent that has more of them. That agent resumes where it was cut.
func (g *Server) beginDownload(r *http.Request, p *peer) (content io.ReadSeeker, release func(), err error) {
	if p.certificate() == nil {
		return nil, nil, errNoCertificate
	}
	identity, err := signing.IdentityOf(p.certificate())
	if err != nil {
		return nil, nil, err
	}
	if err := p.busy(); err != nil {
		return nil, nil, err
	}
	if err := g.Fleet.VerifyIdentity(r.Context(), identity); err != nil {
		return nil, nil, err
	}
	sum, _ := hex.DecodeString(r.PathValue("sha256")) // OpenPackage refuses anything that is not a hash.
	content, err = g.Packages.OpenPackage(r.Context(), identity.TenantID, sum)
	if err != nil {
		return nil, nil, err
	}
	release, ok := g.downloads.TryAcquire(ownerOf(identity), p.accepted.Reclaim)
	if !ok {
		return nil, nil, fault.New(fault.LimitExceeded,
			"the gateway is sending %d packages already; try again shortly", Downloads).After(time.Second)
	}
	if err := p.authenticate(identity); err != nil {
		release()
		return nil, nil, err
	}
	return content, release, nil
}

// deadlineWriter ends a download that has stalled.
type deadlineWriter struct {
	http.ResponseWriter
	peer *peer
}

func (w deadlineWriter) Write(data []byte) (int, error) {
	if err := w.peer.SetWriteDeadline(time.Now().Add(wirelimit.DownloadStall)); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(data)
}
