package jobcmd

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// linePrinter prints the output of many servers as whole lines, each after its server's name. It is safe for
// concurrent use.
type linePrinter struct {
	session *operator.Session
	// onFailure is called after the first write that fails.
	onFailure func()

	mu   sync.Mutex // guards the two fields below, and keeps lines whole
	err  error
	gaps map[string]bool // by server
}

func newLinePrinter(s *operator.Session, onFailure func()) *linePrinter {
	return &linePrinter{session: s, onFailure: onFailure, gaps: map[string]bool{}}
}

// print writes lines, the last of which may lack its line end.
func (p *linePrinter) print(to io.Writer, name string, text []byte) {
	if term.IsTerminal(to) {
		// This also turns a carriage return into a line end, so that no server can overwrite its own name.
		text = []byte(term.Text(string(text)))
	}
	name = term.Line(name)
	var out []byte
	for line := range bytes.Lines(text) {
		out = fmt.Appendf(out, "%s: %s\n", name, bytes.TrimSuffix(line, []byte("\n")))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err != nil || len(out) == 0 {
		return
	}
	if _, err := to.Write(out); err != nil {
		p.err = operator.OutputError(err)
		p.onFailure()
	}
}

func (p *linePrinter) writeError() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}

// incomplete lists the servers whose output had a gap.
func (p *linePrinter) incomplete() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Keys(p.gaps))
}

func (p *linePrinter) forServer(name string) *serverLines {
	return &serverLines{printer: p, name: name, stdout: partialLine{to: p.session.Out}, stderr: partialLine{to: p.session.Err}}
}

// serverLines gathers one server's output into lines. It is for one goroutine.
type serverLines struct {
	printer        *linePrinter
	name           string
	stdout, stderr partialLine
}

// partialLine is what a stream has printed since its last line end.
type partialLine struct {
	to   io.Writer
	text []byte
}

func (l *serverLines) write(chunk *apiv1.OutputChunk) {
	if skipped := chunk.GetSkippedBytes(); skipped > 0 {
		l.gap(operator.Gap(skipped))
	}
	line := &l.stdout
	if chunk.GetStream() == agentv1.OutputStream_OUTPUT_STREAM_STDERR {
		line = &l.stderr
	}
	line.text = append(line.text, chunk.GetData()...)
	end := bytes.LastIndexByte(line.text, '\n') + 1
	if len(line.text)-end > ExecLineBytes {
		// The last character stays behind, because the rest of it may be in the next chunk.
		end = len(line.text) - 1
		for back := 1; back < utf8.UTFMax && !utf8.RuneStart(line.text[end]); back++ {
			end--
		}
	}
	l.printer.print(line.to, l.name, line.text[:end])
	line.text = slices.Delete(line.text, 0, end)
}

// gap says in place that output is missing.
func (l *serverLines) gap(why string) {
	l.flush()
	l.printer.print(l.stderr.to, l.name, []byte(term.Line(why)))
	l.printer.mu.Lock()
	defer l.printer.mu.Unlock()
	l.printer.gaps[l.name] = true
}

// flush prints the lines that have no line end.
func (l *serverLines) flush() {
	for _, line := range []*partialLine{&l.stdout, &l.stderr} {
		l.printer.print(line.to, l.name, line.text)
		line.text = nil
	}
}
