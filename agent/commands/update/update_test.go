package update

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// badLine breaks after every four bytes.
type badLine struct {
	command.Agent
	content string
	offsets []int64
}

func (l *badLine) Download(_ context.Context, _ string, offset int64) (io.ReadCloser, error) {
	l.offsets = append(l.offsets, offset)
	rest := l.content[offset:]
	if len(rest) <= 4 {
		return io.NopCloser(strings.NewReader(rest)), nil
	}
	return io.NopCloser(io.MultiReader(strings.NewReader(rest[:4]), iotest.ErrReader(fault.Retry(fault.Unavailable, "cut")))), nil
}

func TestADownloadGoesOnAfterEachBreakAndDropsOlderOnes(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("updates need Linux")
	}
	synctest.Test(t, func(t *testing.T) {
		u, line := &Updater{binary: filepath.Join(t.TempDir(), "agent")}, &badLine{content: "0123456789"}
		if err := os.WriteFile(u.staged("older"), nil, 0o600); err != nil {
			t.Fatal(err)
		}
		hash := fmt.Sprintf("%x", sha256.Sum256([]byte(line.content)))
		err := u.fetch(t.Context(), line, hash)
		left, _ := filepath.Glob(u.staged("*"))
		if err != nil || fmt.Sprint(line.offsets) != "[0 4 8]" || len(left) != 1 || left[0] != u.staged(hash) {
			t.Errorf("it asked from %v, and left %v: %v", line.offsets, left, err)
		}
	})
}
