package engine

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/signing"
)

// describingArgs names, for each built-in command, the args that say most about what it does.
var describingArgs = map[string][]string{
	commandspec.AgentUpdate:     {"version"},
	commandspec.ConfigApply:     {"path"},
	commandspec.ConfigRead:      {"path"},
	commandspec.DatastoreAction: {"action", "datastore"},
	commandspec.DatastoreInfo:   {"datastore"},
	commandspec.DockerDeploy:    {"name", "image"},
	commandspec.Query:           {"sql"},
	commandspec.ScriptRun:       {"name", "args"},
	commandspec.ServiceReload:   {"service"},
	commandspec.ServiceRestart:  {"service"},
	commandspec.ServiceStart:    {"service"},
	commandspec.ServiceStop:     {"service"},
	commandspec.Shell:           {"command"},
	commandspec.SiteCreate:      {"domain"},
	commandspec.SiteDelete:      {"domain"},
	commandspec.SSLApply:        {"domain"},
	commandspec.SSLIssue:        {"domains"},
}

// qualifyingArgs are the switches that change what a command does so much that its description must name them.
var qualifyingArgs = []string{"dry_run", "purge", "remove"}

// Description says in one short line what a command runs, such as a SHELL job's command or a site's
// domain. redactedArgs is JSON from which the secrets have been removed, as an order holds it.
// A command of the operator's own is described by all of its args.
func Description(commandType, redactedArgs string) string {
	var args map[string]json.RawMessage
	if json.Unmarshal([]byte(redactedArgs), &args) != nil {
		return ""
	}
	var qualifiers, words []string
	for _, name := range describingArgs[commandType] {
		if value, given := args[name]; given {
			words = append(words, argText(value))
		}
	}
	if len(words) == 0 {
		for _, name := range slices.Sorted(maps.Keys(args)) {
			words = append(words, name+"="+argText(args[name]))
		}
		return oneLine(strings.Join(words, " "))
	}
	for _, name := range qualifyingArgs {
		if string(args[name]) == "true" {
			qualifiers = append(qualifiers, "("+strings.ReplaceAll(name, "_", " ")+")")
		}
	}
	return oneLine(strings.Join(append(qualifiers, words...), " "))
}

// argText returns a string, or a list of strings, without its quotes. Any other value stays JSON.
func argText(value json.RawMessage) string {
	var text string
	if json.Unmarshal(value, &text) == nil {
		return text
	}
	var list []string
	if json.Unmarshal(value, &list) == nil {
		return strings.Join(list, " ")
	}
	return string(value)
}

// oneLine cuts text to DescriptionLength characters. It shows each run of white space as one space, or
// as "↵" if the run has a line break, so that two lines of a script do not read as one command. It
// replaces the characters that could control a terminal or reorder a line.
func oneLine(text string) string {
	line := make([]rune, 0, DescriptionLength)
	var gap []rune
	for _, r := range strings.TrimSpace(text) {
		switch {
		case r == '\n':
			gap = []rune(" ↵ ")
			continue
		case unicode.IsSpace(r):
			if gap == nil {
				gap = []rune{' '}
			}
			continue
		case !unicode.IsGraphic(r):
			r = unicode.ReplacementChar
		}
		line = append(append(line, gap...), r)
		gap = nil
		if len(line) > DescriptionLength {
			return string(line[:DescriptionLength-1]) + "…"
		}
	}
	return string(line)
}

// descriptionOf returns the description of a job. A job whose order is large has it stored, so that
// a list need not read that order.
func descriptionOf(record *recordv1.Job) string {
	if stored := record.GetJob().GetDescription(); stored != "" {
		return stored
	}
	order, err := signing.ReadOrder(record.GetOrder())
	if err != nil {
		return ""
	}
	return Description(order.GetType(), order.GetArgsJson())
}

// lacksDescription reports whether a job can be described only by reading its large order.
func lacksDescription(record *recordv1.Job) bool {
	return record.GetOrderBytes() > 0 && record.GetJob().GetDescription() == ""
}
