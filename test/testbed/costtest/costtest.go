// Package costtest checks the rows of a protocol's table of costs.
package costtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/test/testbed"
)

// WantRow fails the test unless a kind of message has a whole row, and docs/protocol.md has the same row.
func WantRow(t *testing.T, kind string, c framecost.Cost) {
	t.Helper()
	if c.Bytes <= 0 || c.Time <= 0 || c.PerSecond <= 0 || c.Payer == "" {
		t.Errorf("%s needs a row with its size, time, rate and payer, and has %+v", kind, c)
		return
	}
	WantDocumented(t, fmt.Sprintf("| `%s` | %s | %s | %d | %s |",
		kind, Size(c.Bytes), duration(c.Time), c.PerSecond, c.Payer))
}

// WantDocumented fails the test unless docs/protocol.md has the text.
func WantDocumented(t *testing.T, text string) {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(testbed.Root(t), "docs", "protocol.md"))
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(string(page), text) {
		t.Errorf("docs/protocol.md lacks: %s", text)
	}
}

// Size spells a size as the page does.
func Size(bytes int) string {
	switch {
	case bytes%(1<<20) == 0:
		return fmt.Sprint(bytes>>20, " MiB")
	case bytes%(1<<10) == 0:
		return fmt.Sprint(bytes>>10, " KiB")
	}
	return fmt.Sprint(bytes, " bytes")
}

func duration(d time.Duration) string {
	if d%time.Minute == 0 {
		return fmt.Sprint(d.Minutes(), " min")
	}
	return fmt.Sprint(d.Seconds(), " s")
}
