package webproc

import (
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// ErrorLog collects the errors that a main process logs from the moment when the log was opened. It leaves out what
// workers log, because that is about other sites' visitors. It is not safe for concurrent use.
type ErrorLog struct {
	pid   string
	files []*logFile
	lines []string
	fatal bool
}

type logFile struct {
	*os.File
	// partial is the start of a line whose end has not been written yet.
	partial string
}

// OpenErrorLog starts to follow the process's main error log, and any other logs that are named. Both web servers
// make the main log their standard error. A log that is not a regular file is left out.
func (p Process) OpenErrorLog(others ...string) *ErrorLog {
	l := &ErrorLog{pid: strconv.Itoa(int(p))}
	for _, path := range append([]string{p.path("fd", "2")}, others...) {
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
			continue
		}
		if f, err := os.Open(path); err == nil {
			_, _ = f.Seek(0, io.SeekEnd)
			l.files = append(l.files, &logFile{File: f})
		}
	}
	return l
}

// Close ends the following.
func (l *ErrorLog) Close() {
	for _, f := range l.files {
		_ = f.Close()
	}
}

// Read returns the errors so far. fatal says that nginx has given up a reload, and goes on with its old configuration.
func (l *ErrorLog) Read() (lines []string, fatal bool) {
	for _, f := range l.files {
		data, _ := io.ReadAll(io.LimitReader(f, ErrorLogBytes))
		text := f.partial + string(data)
		end := strings.LastIndexByte(text, '\n') + 1
		f.partial = text[end:min(len(text), end+ErrorLogLineBytes)]
		for line := range strings.Lines(text[:end]) {
			l.add(strings.TrimSpace(line))
		}
	}
	return l.lines, l.fatal
}

var (
	nginxError  = regexp.MustCompile(`^\S+ \S+ \[(emerg|alert|crit|error)\] (\d+)#\d+: (.*)`)
	apacheError = regexp.MustCompile(`^\[[^]]*\] \[\w*:(emerg|alert|crit|error)\] \[pid (\d+)[^]]*\] (.*)`)
	// Apache prints some errors with no prefix while it reads its configuration, such as a port that is taken.
	apachePlainError = regexp.MustCompile(`^(\(\d+\)[^:]*: AH\d+|AH00526|AH00015|\w+: Syntax error|no listening sockets)`)
)

func (l *ErrorLog) add(line string) {
	message := line
	if m := nginxError.FindStringSubmatch(line); m != nil && m[2] == l.pid {
		message = m[3]
		// nginx tries a port several times, and logs one more line when it gives up.
		l.fatal = l.fatal || m[1] == "emerg" && !strings.HasPrefix(message, "bind() to ")
	} else if m := apacheError.FindStringSubmatch(line); m != nil && m[2] == l.pid {
		message = m[3]
	} else if !apachePlainError.MatchString(line) {
		return
	}
	message = strings.ToValidUTF8(message[:min(len(message), ErrorLogLineBytes)], "")
	if len(l.lines) < ErrorLogLines && !slices.Contains(l.lines, message) {
		l.lines = append(l.lines, message)
	}
}
