package output

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const masked = "***"

// Mask hides one job's secret values. The zero Mask hides nothing.
type Mask struct {
	// whole holds each secret, also trimmed and quoted as programs print it.
	whole [][]byte
	// lines holds whole, and also each long line of each secret, because a summary often quotes one line.
	lines [][]byte
}

// NewMask returns the mask for some secret values.
func NewMask(secrets []string) Mask {
	const longLine = 16
	var m Mask
	seen := map[string]bool{}
	add := func(to *[][]byte, s string, shortest int) {
		if len(s) >= shortest && !seen[s] {
			seen[s] = true
			*to = append(*to, []byte(s))
		}
	}
	for _, s := range secrets {
		if trimmed := strings.TrimSpace(s); len(trimmed) >= MaskedSecretBytes {
			s = trimmed
		}
		if len(s) < MaskedSecretBytes {
			continue
		}
		quoted := strconv.Quote(s)
		encoded, _ := json.Marshal(s) // a string always encodes
		for _, spelling := range []string{s, quoted[1 : len(quoted)-1], string(encoded[1 : len(encoded)-1])} {
			add(&m.whole, spelling, MaskedSecretBytes)
		}
	}
	m.lines = slices.Clone(m.whole)
	for _, s := range secrets {
		for line := range strings.Lines(s) {
			add(&m.lines, strings.TrimSpace(line), longLine)
		}
	}
	return m
}

// Size is about how many bytes of memory the mask takes.
func (m Mask) Size() (size int) {
	const sliceBytes = 24
	for _, secret := range m.lines {
		size += sliceBytes + len(secret)
	}
	return size
}

// Text masks a string, makes it valid UTF-8, and cuts it to a number of bytes.
func (m Mask) Text(s string, limit int) string {
	if len(m.lines) > 0 {
		f := filter{secrets: m.lines}
		s = string(f.next([]byte(s), true))
	}
	s = strings.ToValidUTF8(s, "\uFFFD")
	if len(s) <= limit {
		return s
	}
	const more = "…"
	cut := limit - len(more)
	for !utf8.RuneStart(s[cut]) {
		cut--
	}
	return s[:cut] + more
}

// JSON masks the strings and numbers of a JSON object. It reports false for
// anything that is not one.
func (m Mask) JSON(data []byte) (string, bool) {
	data = bytes.ToValidUTF8(bytes.TrimSpace(data), []byte("\uFFFD"))
	if !json.Valid(data) || data[0] != '{' {
		return "", false
	}
	if len(m.lines) == 0 {
		return string(data), true
	}
	var out []byte
	copied := 0
	tokens := json.NewDecoder(bytes.NewReader(data))
	tokens.UseNumber()
	for {
		from := int(tokens.InputOffset())
		token, err := tokens.Token()
		if err != nil {
			return string(append(out, data[copied:]...)), true
		}
		var text string
		switch value := token.(type) {
		case string:
			text = value
		case json.Number:
			text = value.String()
		}
		if clean := m.Text(text, len(data)+len(masked)); clean != text {
			from = len(data) - len(bytes.TrimLeft(data[from:], ",: \t\r\n"))
			quoted, _ := json.Marshal(clean)
			out = append(append(out, data[copied:from]...), quoted...)
			copied = int(tokens.InputOffset())
		}
	}
}

// filter masks a stream. It holds back trailing bytes that could be the start of a secret.
type filter struct {
	secrets [][]byte
	held    []byte
	// hidden is how many leading bytes of held are covered by a mask that has already been written.
	hidden int
}

// next takes more of the stream and returns what may be shown now.
func (f *filter) next(p []byte, last bool) []byte {
	if len(f.secrets) == 0 {
		return p
	}
	text := slices.Concat(f.held, p)
	type match struct{ from, to int }
	var matches []match
	cut := len(text)
	for _, secret := range f.secrets {
		for at := 0; ; at += len(secret) {
			i := bytes.Index(text[at:], secret)
			if i < 0 {
				break
			}
			at += i
			matches = append(matches, match{at, at + len(secret)})
		}
		for at := max(0, len(text)-len(secret)+1); !last && at < cut; at++ {
			if text[at] == secret[0] && bytes.HasPrefix(secret, text[at:]) {
				cut = at
			}
		}
	}
	slices.SortFunc(matches, func(a, b match) int { return cmp.Compare(a.from, b.from) })
	out, done := make([]byte, 0, cut), f.hidden
	for _, m := range matches {
		if m.from >= cut {
			break
		}
		if m.from >= done {
			out = append(append(out, text[done:m.from]...), masked...)
		}
		done = max(done, m.to)
	}
	if done < cut {
		out = append(out, text[done:cut]...)
	}
	f.held = bytes.Clone(text[cut:])
	f.hidden = max(0, done-cut)
	return out
}
