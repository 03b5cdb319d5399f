package opamp

import (
	"context"
	"encoding/hex"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
)

const packagesPath = Path + "/packages/"

// downloadURL includes a MAC of its path, called the proof. Clients download without their credentials, and older
// clients cannot be given a header to send.
func (s *session) downloadURL(item rollout.Item) string {
	path := packagesPath + s.id.String() + "/" + hex.EncodeToString(item.SHA256)
	return "https://" + s.peer.host + path + "?proof=" + s.proof(path)
}

var proofs = regexp.MustCompile(`\?proof=\w+`)

// dropProofs removes the proofs from the URLs that clients quote in their errors, so that a viewer cannot use those
// URLs.
func dropProofs(statuses *protobufs.PackageStatuses) {
	for _, status := range statuses.GetPackages() {
		if status != nil {
			status.ErrorMessage = proofs.ReplaceAllString(status.GetErrorMessage(), "")
		}
	}
}

func (s *Server) proof(path string) string {
	return hex.EncodeToString(s.Keys.MAC("opamp download", []byte(path)))
}

// servePackage serves a package, whole or in ranges, for as long as the agent that
// was given the URL should have it.
func (s *Server) servePackage(w http.ResponseWriter, r *http.Request) {
	proof, err := hex.DecodeString(r.URL.Query().Get("proof"))
	if err != nil || !s.Keys.VerifyMAC("opamp download", []byte(r.URL.Path), proof) {
		s.refuse(w, r, fault.New(fault.Unauthorized, "this is not a URL that an agent was offered; use the whole of it, query included"))
		return
	}
	id := fleet.Server{TenantID: r.PathValue("tenant"), ID: r.PathValue("server")}
	hash := r.PathValue("sha256")
	desired, err := s.config.Rollouts.Desired(r.Context(), id)
	i := slices.IndexFunc(desired, func(item rollout.Item) bool { return hex.EncodeToString(item.SHA256) == hash })
	if i < 0 {
		if !fault.IsRetryable(err) {
			err = fault.New(fault.NotFound, "this package is no longer assigned to the agent")
		}
		s.refuse(w, r, err)
		return
	}
	release, err := s.awaitDownload(r.Context(), id)
	// The wait may have used up the deadline. If the connection is closed, the first write reports it.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(OpAMPTransfer))
	if err != nil {
		s.refuse(w, r, err)
		return
	}
	defer release()
	content, err := s.config.Rollouts.OpenPackage(r.Context(), id.TenantID, desired[i].SHA256)
	if err != nil {
		s.refuse(w, r, err)
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", `"`+hash+`"`)
	listen.FromContext(r.Context()).BeginDownload()
	http.ServeContent(deadlineWriter{w}, r, "", time.Time{}, content)
}

// awaitDownload takes a slot for an agent's download. Most clients report a failed installation instead of trying a
// download again. So the agent waits for a slot, and a download is cut only if its agent has several.
func (s *Server) awaitDownload(ctx context.Context, agent fleet.Server) (release func(), err error) {
	conn := listen.FromContext(ctx)
	if err := conn.Authenticate(listen.Owner{Group: agent.TenantID, Member: agent.ID}); err != nil {
		return nil, err
	}
	ctx, stop := conn.WhileOpen(ctx)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, OpAMPDownloadQueue)
	defer cancel()
	release, ok := s.downloads.Acquire(ctx, listen.Owner{Group: agent.String()}, conn.Reclaim)
	if !ok {
		return nil, errBusy
	}
	return release, nil
}

// deadlineWriter extends the deadline at each write, so that a download may take any time while it makes progress.
type deadlineWriter struct{ http.ResponseWriter }

func (w deadlineWriter) Write(data []byte) (int, error) {
	if err := http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(OpAMPTransfer)); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(data)
}
