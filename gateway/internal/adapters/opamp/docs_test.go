package opamp_test

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

func TestEveryTestThatThePageNamesExists(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/adapters/opamp.md")
	check(t, err)
	var source []byte
	for _, pattern := range []string{"*_test.go", "*/*_test.go"} {
		files, err := filepath.Glob(pattern)
		check(t, err)
		for _, file := range files {
			text, err := os.ReadFile(file)
			check(t, err)
			source = append(source, text...)
		}
	}
	named := regexp.MustCompile("`((?:Test|Fuzz)\\w+)").FindAllSubmatch(page, -1)
	if len(named) == 0 {
		t.Fatal("the page names none")
	}
	for _, name := range named {
		if !bytes.Contains(source, []byte("func "+string(name[1])+"(")) {
			t.Errorf("there is no %s", name[1])
		}
	}
}
