package ui

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

var (
	colour = regexp.MustCompile(`\x1b\[[0-9;]{0,32}[mK]`)
	// unfinished matches the end of a chunk that may be the start of a CRLF or an escape sequence.
	unfinished = regexp.MustCompile(`(\r|\x1b(\[[0-9;]{0,32})?)$`)
)

// Piece is some of a job's output, as a page shows it.
type Piece struct {
	Text   string `json:"text"`
	Stderr bool   `json:"stderr"`
}

// Output converts a job's output to text. The text is the same however the output is cut into
// chunks. A carriage return begins a new line, so that output cannot hide what came before it.
type Output struct {
	// held is the incomplete end of standard output and of standard error.
	held [2]string
}

// Add takes the next chunk.
func (o *Output) Add(chunk *apiv1.OutputChunk) (pieces []Piece) {
	if n := chunk.GetSkippedBytes(); n > 0 {
		pieces = append(o.Flush(), Piece{fmt.Sprintf("\n[… %d bytes of output left out …]\n", n), true})
	}
	stream := 0
	if chunk.GetStream() == agentv1.OutputStream_OUTPUT_STREAM_STDERR {
		stream = 1
	}
	text := o.held[stream] + string(chunk.GetData())
	tail := max(len(text)-40, 0)
	end := len(text) - len(unfinished.FindString(text[tail:]))
	for i := len(text) - 1; i >= max(len(text)-utf8.UTFMax, 0); i-- {
		if !utf8.FullRuneInString(text[i:]) {
			end = i
		}
	}
	o.held[stream] = text[end:]
	if end > 0 {
		pieces = append(pieces, Piece{displayText(text[:end]), stream == 1})
	}
	return pieces
}

// Flush returns what Add has held back.
func (o *Output) Flush() (pieces []Piece) {
	for stream, text := range o.held {
		if text != "" {
			pieces = append(pieces, Piece{displayText(text), stream == 1})
		}
	}
	o.held = [2]string{}
	return pieces
}

// displayText removes colour codes, normalises line ends, and makes control characters visible.
func displayText(text string) string {
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	var out strings.Builder
	for _, part := range colour.Split(text, -1) {
		out.WriteString(plain(part))
	}
	return out.String()
}

// DiffLine is a line of a unified diff, and the class that shades it.
type DiffLine struct{ Text, Class string }

// DiffLines splits a unified diff.
func DiffLines(diff string) (lines []DiffLine) {
	for line := range strings.Lines(diff) {
		class := map[byte]string{'+': "added", '-': "removed", '@': "muted"}[line[0]]
		if len(lines) < 2 && strings.HasPrefix(diff, "--- ") {
			class = "muted"
		}
		lines = append(lines, DiffLine{plain(strings.TrimRight(line, "\r\n")), class})
	}
	return lines
}
