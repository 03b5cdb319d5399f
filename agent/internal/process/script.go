package process

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// CheckScript refuses a script that was saved in a form that Linux cannot run, as editors on Windows do. The kernel
// would only say that the script is not found, or the shell would run it in place of its own interpreter.
//
// The program is a name in Path, or a path that starts from dir. One that cannot be read passes, because starting it
// gives the better error.
func CheckScript(program, dir string) error {
	file := program
	switch {
	case !strings.Contains(program, "/"):
		file = findProgram(program, Path)
	case !filepath.IsAbs(program):
		file = filepath.Join(dir, program)
	}
	head := readHead(file)
	if flaw := scriptFlaw(head); flaw != "" {
		return fault.New(fault.ExecutionFailed,
			"%s cannot run, because it %s; convert it with dos2unix, or save it as UTF-8 with LF line ends and no byte order mark",
			file, flaw)
	}
	if interpreter := missingInterpreter(head); interpreter != "" {
		return fault.New(fault.ExecutionFailed,
			"%s cannot run, because its interpreter %q does not exist; install that, or correct the #! line", file, interpreter)
	}
	return nil
}

// missingInterpreter returns the interpreter that a script names, if that is an absolute path with no file.
func missingInterpreter(head string) string {
	line, _, whole := strings.Cut(head, "\n")
	line, isScript := strings.CutPrefix(line, "#!")
	words := strings.Fields(line)
	if !whole || !isScript || len(words) == 0 || !filepath.IsAbs(words[0]) {
		return ""
	}
	if _, err := os.Stat(words[0]); errors.Is(err, fs.ErrNotExist) {
		return words[0]
	}
	return ""
}

// readHead returns as much of a file as the kernel reads to find its interpreter, or "" if it cannot be read.
func readHead(file string) string {
	const headBytes = 256
	if !isExecutable(file) {
		return ""
	}
	f, err := os.Open(file)
	if err != nil {
		return ""
	}
	defer f.Close()
	head, _ := io.ReadAll(io.LimitReader(f, headBytes))
	return string(head)
}

// scriptFlaw says what keeps a file that begins with head from running, or returns "".
func scriptFlaw(head string) string {
	if strings.HasPrefix(head, "\xff\xfe#\x00") || strings.HasPrefix(head, "\xfe\xff\x00#") {
		return "is UTF-16 text"
	}
	text, hasMark := strings.CutPrefix(head, "\uFEFF")
	line, _, _ := strings.Cut(text, "\n")
	line, hasInterpreter := strings.CutPrefix(line, "#!")
	words := strings.Fields(line)
	if !hasInterpreter || len(words) == 0 {
		return ""
	}
	hasCR := strings.HasSuffix(line, "\r")
	switch {
	case hasCR && hasMark:
		return "has Windows line ends (CRLF) and a byte order mark"
	case hasCR && !ignoresCR(words):
		return "has Windows line ends (CRLF)"
	// The mark hides the #! line, and /bin/sh then runs the script. That works for most scripts that ask for such
	// a shell, unless they give it an option, such as -e.
	case hasMark && !slices.Contains([]string{"sh", "dash", "bash"}, path.Base(words[len(words)-1])):
		return "has a byte order mark before its #! line"
	}
	return ""
}

// ignoresCR reports whether a #! line works although it ends in a carriage return. The kernel passes that character
// on as part of the last word, and Perl, Ruby and `env -S` ignore it after an option.
func ignoresCR(words []string) bool {
	if len(words) < 2 {
		return false
	}
	interpreter := strings.TrimRight(path.Base(words[0]), "0123456789.")
	return slices.Contains([]string{"perl", "ruby"}, interpreter) || interpreter == "env" && strings.HasPrefix(words[1], "-S")
}

// findProgram returns the first executable of a name in a list of folders, or "".
func findProgram(name, folders string) string {
	for folder := range strings.SplitSeq(folders, ":") {
		if file := filepath.Join(folder, name); isExecutable(file) {
			return file
		}
	}
	return ""
}

func isExecutable(file string) bool {
	info, err := os.Stat(file)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
}
