// Package baseline compares what the code offers with what releases have offered.
//
// A surface, such as the Go API, is a set of facts, one on each line. Facts may be
// added, and none may go. So a fact is worded as something that users may rely on.
package baseline

import (
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var release = flag.Bool("release", false, "add to the baselines what is new")

// Hold fails the test if a line of the file is not among the facts. With -release,
// and only if none is lost, it writes the facts to the file.
func Hold(t testing.TB, file string, facts []string) {
	t.Helper()
	text, err := os.ReadFile(file)
	if err != nil && (!*release || !errors.Is(err, fs.ErrNotExist)) {
		t.Fatal(err)
	}
	facts = slices.Compact(slices.Sorted(slices.Values(facts)))
	if lost := Lost(string(text), facts); len(lost) > 0 {
		t.Fatalf("%s has promised what is no longer so:\n\t%s\nKeep it working, and put the new beside it. CONTRIBUTING.md says more.",
			filepath.Base(file), strings.Join(lost, "\n\t"))
	}
	if *release {
		if err := os.WriteFile(file, []byte(strings.Join(facts, "\n")+"\n"), 0o644); err != nil { //nolint:gosec // a source file
			t.Fatal(err)
		}
	}
}

// Lost returns the lines of a baseline that are not among the facts.
func Lost(baseline string, facts []string) (lost []string) {
	for line := range strings.Lines(baseline) {
		if line = strings.TrimSpace(line); line != "" && !slices.Contains(facts, line) {
			lost = append(lost, line)
		}
	}
	return lost
}
