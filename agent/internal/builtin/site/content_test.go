//go:build unix

package site_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestAFolderThatBecomesALinkDuringAChangeIsNotFollowed(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	a := s.Agent(ssl.Config{})
	neighbour := writeSite(t, s, "b.test", "config", "the neighbour's")
	// The root "new" would be created in the neighbour's folder. The undo of the root "config" would remove a file there.
	for _, root := range []string{"new", "config"} {
		web := filepath.Join(s.Sites.SitesDir, root+".test", "web")
		must(t, os.MkdirAll(web, 0o755))
		_, err := a.Run(t.Context(), &commandtest.Job{OnStep: func(step string) {
			if step == "stage" {
				must(t, os.Remove(web))
				must(t, os.Symlink("../b.test", web))
			}
		}}, create, args{"domain": root + ".test", "root": "web/" + root})
		if left, _ := os.ReadDir(neighbour); err == nil || len(left) != 1 || left[0].Name() != "config" {
			t.Errorf("the root %s gave %v, and left the neighbour with %v", root, err, left)
		}
		writeSite(t, s, "b.test", "config", "the neighbour's")
	}
}

func TestARenewalPutsNoMarkerBehindALink(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Apache)
	a := s.Agent(ssl.Config{})
	own := filepath.Join(s.Sites.SitesDir, "ann", "web")
	a.Must(t, create, args{"domain": "a.test", "root": filepath.Join(own, "public")})
	neighbour := writeSite(t, s, "b.test", "public/index.html", "")
	must(t, os.RemoveAll(own))
	must(t, os.Symlink("../b.test", own))
	a.Must(t, applyCertificate, webserver.NewKeyPair(t, "a.test").Apply("a.test"))
	if left, _ := os.ReadDir(filepath.Join(neighbour, "public")); len(left) != 1 {
		t.Errorf("the neighbour has %v", left)
	}
}
