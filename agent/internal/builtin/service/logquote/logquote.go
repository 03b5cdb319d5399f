// Package logquote turns a server's log into one line for an error message.
package logquote

import (
	"regexp"
	"strings"
)

// errorLevel matches the marks that MySQL, nginx, Apache and OpenLiteSpeed put on an error in their logs.
var errorLevel = regexp.MustCompile(`(?i)[\[:](error|crit|alert|emerg)\]`)

// OneLine joins the lines of a log. If any are marked as errors, those come first, and MySQL's notes are left out.
func OneLine(log string) string {
	var errorWords, otherWords []string
	for line := range strings.Lines(log) {
		if errorLevel.MatchString(line) {
			errorWords = append(errorWords, strings.Fields(line)...)
		} else if !strings.Contains(line, "[Note]") {
			otherWords = append(otherWords, strings.Fields(line)...)
		}
	}
	if len(errorWords) == 0 {
		return strings.Join(strings.Fields(log), " ")
	}
	return strings.Join(append(errorWords, otherWords...), " ")
}
