package confscan

import "strings"

// directive is one statement, which fills text[start:end] of its file.
type directive struct {
	words      []string
	start, end int
	// opens and closes say that the statement starts or ends a block.
	opens, closes bool
}

// nginxDirectives splits a file into statements. It never fails, because the web server decides what is valid.
func nginxDirectives(text string) []directive {
	var all []directive
	var d directive
	for i := 0; i < len(text); {
		switch text[i] {
		case ' ', '\t', '\r', '\n':
			i++
		case '#':
			for i < len(text) && text[i] != '\n' {
				i++
			}
		case ';', '{', '}':
			d.opens, d.closes = text[i] == '{', text[i] == '}'
			if len(d.words) == 0 && text[i] != ';' {
				d.start = i
				d.words = []string{text[i : i+1]}
			}
			i++
			if len(d.words) > 0 {
				d.end = i
				all = append(all, d)
			}
			d = directive{}
		default:
			if len(d.words) == 0 {
				d.start = i
			}
			var w string
			w, i = word(text, i, " \t\r\n;{")
			d.words = append(d.words, w)
		}
	}
	return all
}

// apacheDirectives splits a file into lines of words, the first in lower case.
func apacheDirectives(text string) []directive {
	var all []directive
	var d directive
	var joined strings.Builder
	for physical := range strings.Lines(text) {
		d.end += len(physical)
		part, continued := strings.CutSuffix(strings.TrimRight(physical, "\r\n"), `\`)
		joined.WriteString(part)
		if continued && d.end < len(text) {
			continue
		}
		line := joined.String()
		joined.Reset()
		for i := 0; i < len(line); {
			if line[i] == ' ' || line[i] == '\t' {
				i++
				continue
			}
			var w string
			w, i = word(line, i, " \t")
			d.words = append(d.words, w)
		}
		if len(d.words) > 0 && !strings.HasPrefix(d.words[0], "#") {
			d.words[0] = strings.ToLower(d.words[0])
			d.closes = strings.HasPrefix(d.words[0], "</")
			d.opens = strings.HasPrefix(d.words[0], "<") && !d.closes
			all = append(all, d)
		}
		d = directive{start: d.end, end: d.end}
	}
	return all
}

// word reads the quoted or bare word at text[start], and returns where it ends.
func word(text string, start int, stops string) (string, int) {
	i, quoted := start, text[start] == '"' || text[start] == '\''
	if quoted {
		stops = text[start : start+1]
		start++
	}
	for i++; i < len(text); i++ {
		variable := text[i] == '{' && text[i-1] == '$'
		if strings.IndexByte(stops, text[i]) >= 0 && !variable {
			if quoted {
				return text[start:i], i + 1
			}
			return text[start:i], i
		}
		if text[i] == '\\' {
			i++
		}
	}
	return text[start:], len(text)
}
