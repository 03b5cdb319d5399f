// Package guides runs the commands of the README and the guides as a reader would
// type them, and the programs as a user would install them.
//
//   - A page's sh blocks run in order, in one shell. Every command must succeed.
//   - A block under the line "<!-- not run: REASON -->" is left out.
//   - A text block straight after an sh block shows lines that it must print, in
//     that order. "…" stands for any text.
//   - A command that stays in the foreground gets a terminal of its own.
//
// Two things are not word for word: the three default ports are exchanged for free
// ones, and `make test`, which is what runs this, is `make -n test`.
package guides

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/test/testbed"
)

type block struct {
	line            int
	commands, shown string
	run             bool
}

var blockPattern = regexp.MustCompile("(?ms)^(<!-- not run: [^\n]+ -->\n+)?```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?")

func parse(page string) (blocks []block) {
	for _, at := range blockPattern.FindAllStringSubmatchIndex(page, -1) {
		b := block{line: 1 + strings.Count(page[:at[4]], "\n"), commands: page[at[4]:at[5]], run: at[2] < 0}
		if at[6] >= 0 {
			b.shown = page[at[6]:at[7]]
		}
		blocks = append(blocks, b)
	}
	return blocks
}

func readPage(t *testing.T, name string) []block {
	t.Helper()
	return parse(readFile(t, name))
}

// readFile reads a file by its path from the root of the repository.
func readFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testbed.Root(t), name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// foreground lists the commands that do not return, and what each prints once the
// reader may go on.
var foreground = []struct {
	command *regexp.Regexp
	ready   string
}{
	{regexp.MustCompile(`yakgate dev\b`), "Ctrl-C stops"},
	{regexp.MustCompile(`yakgate serve\b`), "listening"},
	{regexp.MustCompile(`yak-agent run\b`), "msg=connected"},
}

const (
	marker  = "--- the block at line "
	prelude = `set -euo pipefail
make() { if [[ $* == test ]]; then command make -n test; else command make "$@"; fi; }
terminal() {
	local log; log=$(mktemp)
	bash -c "$2" >"$log" 2>&1 &
	until grep -qF "$1" "$log"; do kill -0 $! || { cat "$log"; return 1; }; sleep 0.05; done
	cat "$log"
}
`
)

func script(blocks []block) string {
	var text strings.Builder
	text.WriteString(prelude)
	for _, b := range blocks {
		if !b.run {
			continue
		}
		fmt.Fprintf(&text, "echo '%s%d'\n", marker, b.line)
		for line := range strings.Lines(strings.ReplaceAll(b.commands, "\\\n", "")) {
			command, _, _ := strings.Cut(line, " #")
			command = strings.TrimSpace(command)
			for _, f := range foreground {
				if f.command.MatchString(command) && !strings.Contains(command, "--exit") && !strings.HasSuffix(command, "&") {
					line = fmt.Sprintf("terminal '%s' '%s'\n", f.ready, strings.ReplaceAll(command, "'", `'\''`))
				}
			}
			text.WriteString(line)
		}
	}
	return text.String()
}

// missing is the first of the shown lines that the output lacks, if any.
func missing(shown, output string) string {
	for line := range strings.Lines(shown) {
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		pattern := strings.NewReplacer("…", ".*", " ", " +").Replace(regexp.QuoteMeta(strings.ReplaceAll(line, " … ", "…")))
		at := regexp.MustCompile(`(?m)^ *` + pattern + ` *$`).FindStringIndex(output)
		if at == nil {
			return line
		}
		output = output[at[1]:]
	}
	return ""
}

// follow runs a page in a folder, with more for its environment.
func follow(t *testing.T, name, dir string, env ...string) {
	t.Helper()
	blocks := readPage(t, name)
	text := script(blocks)
	if !strings.Contains(text, marker) {
		t.Fatalf("%s has no commands to run", name)
	}
	var exchanges []string
	for listener, usual := range map[string]string{"AGENT": ":7443", "API": ":7444", "OPS": ":7445"} {
		port := ":" + strconv.Itoa(testbed.FreePort(t))
		exchanges, env = append(exchanges, usual, port), append(env, "YAKGATE_"+listener+"_LISTEN=127.0.0.1"+port)
	}
	shell := exec.Command(testbed.Program(t, "bash"), "-c", strings.NewReplacer(exchanges...).Replace(text))
	shell.Dir, shell.Env = dir, append(newUser(t), env...)
	p := testbed.StartCmd(t, shell)
	// A page may compile the programs.
	for deadline := time.Now().Add(20 * testbed.Timeout); p.Running() && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	if code := p.Wait(); code != 0 {
		t.Fatalf("%s: a command ended with %d", name, code)
	}
	for _, b := range blocks {
		_, output, _ := strings.Cut(p.Log(), fmt.Sprintf("%s%d\n", marker, b.line))
		output, _, _ = strings.Cut(output, marker)
		if line := missing(b.shown, output); b.run && line != "" {
			t.Errorf("%s:%d: the commands do not print %s", name, b.line, line)
		}
	}
}

// newUser is the environment of somebody with this machine's Go caches, and with
// no gateway, profile or proxy that a page's commands could find.
func newUser(t *testing.T) []string {
	t.Helper()
	env := []string{"HOME=" + t.TempDir(), "TMPDIR=" + t.TempDir(), "PATH=" + os.Getenv("PATH"), "GOBIN=" + t.TempDir()}
	names := []string{"GOCACHE", "GOMODCACHE", "GOFLAGS", "GOTOOLCHAIN", "CGO_ENABLED"}
	for i, value := range strings.Split(output(t, exec.Command("go", append([]string{"env"}, names...)...)), "\n")[:len(names)] {
		env = append(env, names[i]+"="+value)
	}
	return append(env, "GOPROXY=off", "GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_NOSYSTEM=1")
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return string(out)
}

func firstOnPath(dir string) string {
	return "PATH=" + dir + string(os.PathListSeparator) + os.Getenv("PATH")
}

func TestPagesAreReadByTheirConventions(t *testing.T) {
	blocks := parse("<!-- not run: no -->\n```sh\nreboot\n```\n\n```sh\nyakgate serve \\\n --pprof # it's up\n```\n\n```text\na … c\nd\n```\n")
	if text := script(blocks); strings.Contains(text, "reboot") || !strings.HasSuffix(text, "terminal 'listening' 'yakgate serve  --pprof'\n") {
		t.Errorf("the script is:\n%s", text)
	}
	for printed, want := range map[string]string{"a b c\nx\nd\n": "", "d\na b c\n": "d", "a b c!\nd\n": "a … c"} {
		if got := missing(blocks[1].shown, printed); got != want {
			t.Errorf("%q lacks %q, not %q", printed, want, got)
		}
	}
}
