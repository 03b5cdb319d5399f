package compat

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// The backup has a record of every kind, so this also shows that each kind moves to new keys.
func TestABackupOfEveryReleaseRestoresWholeAfterARotation(t *testing.T) {
	eachRelease(t, func(t *testing.T, d data) {
		keys := expect.Must(keyring.Open(d.path("gateway"), nil))
		for range 3 {
			expect.Must(keys.Rotate(keys.Generation(), nil))
		}
		dir := t.TempDir()
		expect.OK(os.CopyFS(filepath.Join(dir, "credentials"), os.DirFS(d.path("gateway", "credentials"))))
		succeed(t, harness.Run(t, "yakgate", harness.Flags("restore", d.path("backup"), "--data-dir", dir)))
		answersOf(t, dir, "").include(t, d.recorded("answers.json").where(func(place string) bool {
			// A restore puts a waiting job in doubt, and the webhook read on after the backup.
			return place != "job waiting: .state" && place != "webhooks: .webhooks[0].cursor"
		}))
	})
}
