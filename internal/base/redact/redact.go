// Package redact hides what looks like a secret in a configuration or a message.
//
// It goes by the names of settings and by a few well-known shapes, in YAML, JSON,
// INI and the like, and needs no valid syntax. In doubt it hides more. A secret
// under a name that says nothing stays visible.
package redact

import (
	"regexp"
	"strings"
)

// Hidden stands in for what was hidden.
const Hidden = "[REDACTED]"

const telltales = `pass(?:w|ph|code|\b|_)|pwd|secret|token|key|credential|auth|bearer|cookie|headers?|dsn|datasource|connection.?string|signature|salt|community|webhook` //nolint:gosec // the names that secrets go by

var (
	secretWord = regexp.MustCompile(`(?i)` + telltales)
	// setting is a name and what divides it from its value. White space alone does
	// so only at the start of a line, as in "requirepass x".
	setting = regexp.MustCompile(`([\w.-]+)\\?["']?[ \t]*[:=]>?[ \t]*|^[ \t]*([\w.-]+)[ \t]+|<([\w.-]+)>`)
	quoted  = regexp.MustCompile(`^(?:"(?:[^"\\]|\\.)*"|'(?:[^']|'')*')[ \t]*(?:[,;}\]]|$)`)

	userInfo   = regexp.MustCompile(`(://[^\s/:@]*:)\S+@`)
	scheme     = regexp.MustCompile(`(?i)\b(bearer|basic)[ \t]+[\w.~+/=-]{8,}`)
	privateKey = regexp.MustCompile(`(?s)-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----.*?(?:-----END [A-Z ]*-----|\z)`)
)

// Text returns the text with its secrets hidden.
func Text(text string) string {
	var out strings.Builder
	// Lines that are indented more than a secret setting belong to its value.
	secretIndent, named := -1, false
	for line := range strings.Lines(privateKey.ReplaceAllString(text, Hidden)) {
		body := strings.TrimRight(line, "\r\n")
		rest := strings.TrimLeft(body, " \t")
		indent := len(body) - len(rest)
		if secretIndent >= 0 && (rest == "" || indent > secretIndent || indent == secretIndent && strings.HasPrefix(rest, "- ")) {
			continue
		}
		shown, open := hideValues(body, named)
		if secretIndent, named = -1, secretWord.MatchString(body); open {
			secretIndent = len(body) - len(strings.TrimLeft(rest, "- "))
		}
		shown = userInfo.ReplaceAllString(shown, "${1}"+Hidden+"@")
		out.WriteString(scheme.ReplaceAllString(shown, "$1 "+Hidden) + line[len(body):])
	}
	return out.String()
}

// hideValues hides the secret values of one line, and reports whether the last may
// go on in later lines. A "value" is secret where a secret has just been named.
func hideValues(line string, named bool) (shown string, open bool) {
	var out strings.Builder
	done, mention := 0, secretWord.FindStringIndex(line)
	for _, at := range setting.FindAllStringSubmatchIndex(line, -1) {
		if at[0] < done {
			continue
		}
		name := line[max(at[2], at[4], at[6]):max(at[3], at[5], at[7])]
		isValue := strings.EqualFold(name, "value") && (named || mention != nil && mention[0] < at[0])
		if !isValue && (!secretWord.MatchString(name) || strings.HasSuffix(name, "_pass") && strings.Contains(line, "://")) {
			continue
		}
		out.WriteString(line[done:at[1]])
		value := quoted.FindString(line[at[1]:])
		if value == "" {
			if at[1] == len(line) && strings.HasSuffix(line, ":") {
				out.WriteString(" ")
			}
			return out.String() + Hidden, true
		}
		out.WriteString(value[:1] + Hidden + value[:1])
		done = at[1] + strings.LastIndexByte(value, value[0]) + 1
	}
	return out.String() + line[done:], false
}
