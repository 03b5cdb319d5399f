package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func renderSource(t *testing.T, source string) (string, error) {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "limits.go"), []byte("package limits\n"+source), 0o644); err != nil {
		t.Fatal(err)
	}
	return render(dir)
}

func TestEachConstantBecomesARowInItsOwnUnit(t *testing.T) {
	page, err := renderSource(t, `
import "time"

// Jobs. And more words.
const (
	// ArgsBytes fits a | b,
	// on two lines.
	ArgsBytes = 2 << 20
	// Waiting is a count.
	Waiting = 1_000_024
	// Wait is a time.
	Wait = 90 * time.Second
	hidden = 1
)

// Share stands alone.
const Share = 0.25
`)
	want := heading +
		"| Jobs | `ArgsBytes` | 2 MiB | ArgsBytes fits a \\| b, on two lines. |\n" +
		"| Jobs | `Waiting` | 1,000,024 | Waiting is a count. |\n" +
		"| Jobs | `Wait` | 90 s | Wait is a time. |\n" +
		"|  | `Share` | 0.25 | Share stands alone. |\n"
	if err != nil || page != want {
		t.Fatalf("got %v and\n%s\nwant\n%s", err, page, want)
	}
}

func TestALimitWithoutAReasonIsRefused(t *testing.T) {
	if _, err := renderSource(t, "const (\nBare = 1\n)"); err == nil || !strings.Contains(err.Error(), "Bare has no comment") {
		t.Fatalf("got %v", err)
	}
}
