//go:build linux

package recovery_test

import (
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

func TestEachGuaranteeNamesTestsThatExist(t *testing.T) {
	t.Parallel()
	root := testbed.Root(t)
	var tests strings.Builder
	check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && path != root && entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, "_test.go") {
			tests.WriteString(read(t, path))
		}
		return err
	}))
	page, name := read(t, filepath.Join(root, "docs", "guarantees.md")), regexp.MustCompile("`(Test\\w+)`")
	for _, match := range name.FindAllStringSubmatch(page, -1) {
		if !strings.Contains(tests.String(), "\nfunc "+match[1]+"(") {
			t.Errorf("docs/guarantees.md names %s, which does not exist", match[1])
		}
	}
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, "| ") && !strings.Contains(line, "| shown by |") && !name.MatchString(line) {
			t.Errorf("this promise names no test: %s", line)
		}
	}
}
