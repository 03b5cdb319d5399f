package site_test

import (
	"os"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestASocketOrFolderThatIsClosedToTheWebServerGivesAWarning(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("the workers are another user only if the test runs as root")
	}
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		const customer, workers = 12345, 65534
		a := withPHP(t, s)
		folder, socket := writeSite(t, s, "a.test", "public/index.php", `<?php echo 6 * 7;`), s.Sites.PHPPools["default"]
		// check gives a path an owner and a mode. The job must warn with these words exactly if the site is then down.
		check := func(path string, user, group int, mode os.FileMode, words ...string) {
			t.Helper()
			must(t, os.Chown(path, user, group))
			must(t, os.Chmod(path, mode))
			summary := a.Must(t, create, args{"domain": "a.test", "php_fpm": true}).Summary
			_, body, err := s.Fetch(t.Context(), "http://a.test/", nil)
			must(t, err)
			if down := len(words) > 0; down != (body != "42") || down != strings.Contains(summary, "warning") {
				t.Errorf("with %s as %d:%d %o, visitors get %.40q and the summary is %q", path, user, group, mode, body, summary)
			}
			for _, word := range words {
				if !strings.Contains(summary, word) {
					t.Errorf("the summary %q lacks %q", summary, word)
				}
			}
		}
		check(socket, 0, 0, 0o660, "the PHP pool at "+socket+" does not answer", "listen.owner")
		check(socket, workers, 0, 0o600)
		check(folder, customer, customer, 0o750, "cannot enter "+folder+",", "chgrp")
		check(folder, customer, workers, 0o750)
		check(folder+"/public", customer, workers, 0o705, "cannot enter "+folder+"/public,")
	})
}
