package guides

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func builtPrograms(t *testing.T) string {
	t.Helper()
	return firstOnPath(filepath.Dir(harness.Binary(t, "yakgate")))
}

func TestGuidesWorkWordForWord(t *testing.T) {
	t.Parallel()
	for _, page := range []string{"docs/integrate/rest.md", "docs/operate/monitoring.md"} {
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			follow(t, page, t.TempDir(), builtPrograms(t))
		})
	}
}

func TestREADMEWorksWordForWord(t *testing.T) {
	t.Parallel()
	programs := builtPrograms(t)
	follow(t, "README.md", checkout(t), programs)
}

var (
	commandPattern = regexp.MustCompile(`(?m)(?:^|[ (/])(yakgate|yak-agent)((?: +[^ |;&#)\n]+)+)`)
	quotedPattern  = regexp.MustCompile(`'[^']*'|"[^"]*"|\\\n`)
)

// The examples of the reference pages name made-up servers and jobs, and cannot run.
func TestEveryPageNamesRealCommandsAndFlags(t *testing.T) {
	t.Parallel()
	helps := map[string]string{}
	help := func(words []string) string {
		key := strings.Join(words, " ")
		if helps[key] == "" {
			helps[key] = harness.Run(t, words[0], harness.Flags(words[1:]...), harness.Flags("--help")).Stdout
		}
		return helps[key]
	}
	pages, _ := filepath.Glob(filepath.Join(testbed.Root(t), "docs", "*.md"))
	grouped, _ := filepath.Glob(filepath.Join(testbed.Root(t), "docs", "*", "*.md"))
	pages = append(pages, grouped...)
	examples, _ := filepath.Glob(filepath.Join(testbed.Root(t), "examples", "*", "README.md"))
	for _, page := range append(pages, examples...) {
		page, _ = filepath.Rel(testbed.Root(t), page)
		for _, b := range readPage(t, page) {
			commands := strings.ReplaceAll(quotedPattern.ReplaceAllString(b.commands, " "), "-u yakgate ", "")
			for _, match := range commandPattern.FindAllStringSubmatch(commands, -1) {
				command := []string{match[1]}
				for _, word := range strings.Fields(match[2]) {
					flag, _, _ := strings.Cut(word, "=")
					switch text := help(command); {
					case strings.HasPrefix(word, "--") && word != "--":
						if !regexp.MustCompile(regexp.QuoteMeta(flag) + `\s`).MatchString(text) {
							t.Errorf("%s:%d: %s has no flag %s", page, b.line, command, flag)
						}
					case strings.Contains(text, "[command]") && strings.Contains(text, "\n  "+word+" "):
						command = append(command, word)
					case strings.Contains(text, "[command]") && regexp.MustCompile(`^[a-z]+$`).MatchString(word):
						t.Errorf("%s:%d: %s has no command %s", page, b.line, command, word)
					}
				}
			}
		}
	}
	if len(helps) < 10 {
		t.Errorf("the pages seem to name only %d commands", len(helps))
	}
}
