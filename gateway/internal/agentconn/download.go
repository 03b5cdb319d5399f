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
	content, err := g.openPackage(r, p)
	if err != nil {
		refuse(w, g.logRefusal("a download", p, err))
		return
	}
	select {
	case g.downloads <- struct{}{}:
		defer func() { <-g.downloads }()
	default:
		refuse(w, fault.New(fault.LimitExceeded, "the gateway is sending %d packages already", Downloads).After(time.Second))
		return
	}
	p.release()
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(deadlineWriter{w, p}, r, "", time.Time{}, content)
}

func (g *Server) openPackage(r *http.Request, p *peer) (io.ReadSeeker, error) {
	if p.certificate() == nil {
		return nil, errNoCertificate
	}
	identity, err := signing.IdentityOf(p.certificate())
	if err != nil {
		return nil, err
	}
	if err := p.busy(); err != nil {
		return nil, err
	}
	if err := g.Fleet.VerifyIdentity(r.Context(), identity); err != nil {
		return nil, err
	}
	sum, _ := hex.DecodeString(r.PathValue("sha256")) // OpenPackage refuses anything that is not a hash.
	return g.Packages.OpenPackage(r.Context(), identity.TenantID, sum)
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
