// Package redact hides what looks like a secret in a configuration or a message.
//
// It recognises secrets by the names of settings and by a few well-known patterns. It works on YAML, JSON, INI and
// similar formats, and the syntax need not be valid. It hides too much rather than too little, but a secret whose
// name does not suggest one stays visible.
package redact

import (
	"regexp"
	"strings"
)

// Hidden stands in for what was hidden.
const Hidden = "[REDACTED]"

const secretNames = `pass(?:w|ph|code|\b|_)|pwd|secret|token|key|credential|auth|bearer|cookie|headers?|dsn|datasource|connection.?string|signature|salt|community|webhook` //nolint:gosec // names of secrets, not secrets

var (
	secretWord = regexp.MustCompile(`(?i)` + secretNames)
	// setting matches a name and the separator before its value. White space alone counts as a separator only after
	// the first word of a line, as in "requirepass x".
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
	secretIndent := -1
	afterSecretName := false
	for line := range strings.Lines(privateKey.ReplaceAllString(text, Hidden)) {
		body := strings.TrimRight(line, "\r\n")
		rest := strings.TrimLeft(body, " \t")
		indent := len(body) - len(rest)
		if secretIndent >= 0 && (rest == "" || indent > secretIndent || indent == secretIndent && strings.HasPrefix(rest, "- ")) {
			continue
		}
		shown, continues := hideValues(body, afterSecretName)
		afterSecretName = secretWord.MatchString(body)
		secretIndent = -1
		if continues {
			secretIndent = len(body) - len(strings.TrimLeft(rest, "- "))
		}
		shown = userInfo.ReplaceAllString(shown, "${1}"+Hidden+"@")
		out.WriteString(scheme.ReplaceAllString(shown, "$1 "+Hidden) + line[len(body):])
	}
	return out.String()
}

// hideValues hides the secret values of one line, and reports whether the last of them may continue on later lines.
// A setting called "value" is secret if a secret's name comes before it, as in "name: DB_PASSWORD, value: x". That
// name may be on the same line, or on the previous one (afterSecretName).
func hideValues(line string, afterSecretName bool) (shown string, continues bool) {
	var out strings.Builder
	done := 0
	mention := secretWord.FindStringIndex(line)
	hasURL := strings.Contains(line, "://")
	for _, at := range setting.FindAllStringSubmatchIndex(line, -1) {
		if at[0] < done {
			continue
		}
		name := line[max(at[2], at[4], at[6]):max(at[3], at[5], at[7])]
		isValue := strings.EqualFold(name, "value") && (afterSecretName || mention != nil && mention[0] < at[0])
		isUpstream := strings.HasSuffix(name, "_pass") && hasURL // such as nginx's proxy_pass
		if !isValue && (!secretWord.MatchString(name) || isUpstream) {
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
