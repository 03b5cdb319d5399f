package datastore

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAPasswordFileThatIsAPipeIsRefusedAndNotWaitedFor(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "password")
	expect.OK(syscall.Mkfifo(pipe, 0o600))
	expect.Fault(t, expect.Err(target{passwordFile: pipe}.readPassword()), fault.InvalidArgs, "not a regular file")
}
