package operator

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"iter"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/cli/term"
)

// encode returns a message as compact JSON. protojson varies its own spacing
// from build to build.
func encode(m proto.Message) ([]byte, error) {
	text, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}.Marshal(m)
	if err != nil {
		return nil, fmt.Errorf("encoding the answer as JSON: %w", err)
	}
	var compact bytes.Buffer
	err = json.Compact(&compact, text)
	return term.JSON(compact.Bytes()), err
}

func (s *Session) printIndented(before string, text []byte, margin, after string) error {
	out := bytes.NewBufferString(before)
	if err := json.Indent(out, text, margin, "  "); err != nil {
		return err
	}
	out.WriteString(after)
	s.printed = true
	_, err := out.WriteTo(s.Out)
	return err
}

func (s *Session) printUnder(key string, m proto.Message) error {
	text, err := encode(m)
	if err != nil {
		return err
	}
	return s.printIndented("", fmt.Appendf(nil, "{%q:%s}", key, text), "", "\n")
}

// PrintJSON prints a message as the API's own JSON.
func (s *Session) PrintJSON(m proto.Message) error {
	text, err := encode(m)
	if err != nil {
		return err
	}
	return s.printIndented("", text, "", "\n")
}

// Say prints a message as JSON, or else one line about it.
func (s *Session) Say(m proto.Message, format string, args ...any) error {
	if s.JSON {
		return s.PrintJSON(m)
	}
	_, err := fmt.Fprintln(s.Out, term.Line(fmt.Sprintf(format, args...)))
	return err
}

// Show prints a message as JSON, or else the table that describe fills.
func (s *Session) Show(m proto.Message, describe func(term.Table)) error {
	if s.JSON {
		return s.PrintJSON(m)
	}
	table := term.NewTable(s.Out)
	describe(table)
	return table.Flush()
}

// List prints items as a table, or as a JSON object with one array under key.
func List[M proto.Message](s *Session, key string, items iter.Seq2[M, error], headings []string, row func(M) []string) error {
	if s.JSON {
		return listJSON(s, key, items)
	}
	table := term.NewTable(s.Out, headings...)
	for item, err := range items {
		if err != nil {
			return err
		}
		table.Row(row(item)...)
	}
	return table.Flush()
}

// listJSON prints each item as it arrives. After a failure it leaves the JSON unterminated, so that no program
// mistakes a partial list for a complete one.
func listJSON[M proto.Message](s *Session, key string, items iter.Seq2[M, error]) error {
	before, end := fmt.Sprintf("{\n  %q: [\n    ", key), fmt.Sprintf("{\n  %q: []\n}\n", key)
	for item, err := range items {
		if err != nil {
			return err
		}
		text, err := encode(item)
		if err != nil {
			return err
		}
		if err := s.printIndented(before, text, "    ", ""); err != nil {
			return err
		}
		before, end = ",\n    ", "\n  ]\n}\n"
	}
	_, err := fmt.Fprint(s.Out, end)
	return err
}

// Stream prints each item on its own line as it arrives. It returns nil when ctx ends, as it does at Ctrl-C.
func Stream[M proto.Message](ctx context.Context, s *Session, items iter.Seq2[M, error], line func(M) string) error {
	for item, err := range items {
		if ctx.Err() != nil {
			break
		}
		if err != nil {
			return err
		}
		var text []byte
		if s.JSON {
			text, err = encode(item)
		} else {
			text = []byte(term.Line(line(item)))
		}
		if err != nil {
			return err
		}
		s.printed = true
		if _, err := s.Out.Write(append(text, '\n')); err != nil {
			return err
		}
	}
	return nil
}

// Each adapts a slice to the sequence that List takes.
func Each[M proto.Message](items []M) iter.Seq2[M, error] {
	return func(yield func(M, error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}
}
