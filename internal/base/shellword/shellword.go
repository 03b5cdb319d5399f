// Package shellword writes text as one word of a POSIX shell's command.
package shellword

import "strings"

// Quote puts text in single quotes, unless it has only characters that no shell treats specially.
func Quote(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./:@=,+"
	if text != "" && strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
