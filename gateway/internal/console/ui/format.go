package ui

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"html/template"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func functions() template.FuncMap {
	return template.FuncMap{
		"version": version, "word": word, "presence": presence, "tone": tone, "expiry": expiry,
		"ago": ago, "utc": utc, "took": took, "span": span, "number": number, "percent": percent,
		"sentence": sentence, "short": short, "clip": clip, "json": structJSON, "indent": indent, "text": plain,
		"tallies": batchTallies, "visibleWaves": visibleWaves, "cell": cell, "hasPrefix": strings.HasPrefix,
		"jobState": jobState, "rolloutTallies": rolloutTallies, "problemKind": problemKind, "message": message,
		"serviceChanges": serviceChanges, "size": size, "author": author, "join": strings.Join,
		"count": count, "cutSince": cutSince,
		"list":    func(words ...string) []string { return words },
		"seconds": func(n int32) string { return span(time.Duration(n) * time.Second) },
		"spaced":  func(s string) string { return strings.ToLower(strings.ReplaceAll(s, "_", " ")) },
	}
}

// expiry returns the state of a certificate that expires at notAfter.
func expiry(notAfter *timestamppb.Timestamp) string {
	const soon = 14 * 24 * time.Hour
	switch left := time.Until(notAfter.AsTime()); {
	case left <= 0:
		return "lapsed"
	case left < soon:
		return "expiring"
	}
	return "valid"
}

func span(d time.Duration) string { return lifecycle.Roughly(d.Abs()) }

func ago(t *timestamppb.Timestamp) string {
	switch d := time.Since(t.AsTime()); {
	case d.Abs() < 2*time.Second:
		return "just now"
	case d < 0:
		return "in " + span(d)
	default:
		return span(d) + " ago"
	}
}

func took(from, to *timestamppb.Timestamp) string {
	switch {
	case from == nil:
		return ""
	case to == nil:
		return span(time.Since(from.AsTime()))
	}
	return span(to.AsTime().Sub(from.AsTime()))
}

func utc(t *timestamppb.Timestamp) string { return t.AsTime().Format(time.DateTime) }

// number formats a count of any integer type, with commas.
func number(n reflect.Value) string {
	digits := fmt.Sprint(n)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

// count formats a number of things, as in "1 wave" and "2 waves".
func count(n reflect.Value, noun string) string {
	if digits := number(n); digits != "1" {
		return digits + " " + noun + "s"
	}
	return "1 " + noun
}

// timedReason is a target's reason, without the time at its end. Since is nil if it has none.
type timedReason struct {
	Text  string
	Since *timestamppb.Timestamp
}

// cutSince splits a reason that ends in "since" and an RFC 3339 time, so that the time is shown like any other.
func cutSince(reason string) timedReason {
	last := strings.LastIndexByte(reason, ' ') + 1
	at, err := time.Parse(time.RFC3339, reason[last:])
	if err != nil || !strings.HasSuffix(reason[:last], " since ") {
		return timedReason{Text: reason}
	}
	return timedReason{reason[:last], timestamppb.New(at)}
}

func percent(p float64) int {
	if math.IsNaN(p) {
		return 0
	}
	return int(math.Round(min(max(p, 0), 100)))
}

// fragment is a piece of a message, which is shown as code if it was in backquotes.
type fragment struct {
	Text string
	Code bool
}

// sentence splits one of the gateway's messages into text and code. It capitalises the first
// word only if that word cannot be a name.
func sentence(text string) (fragments []fragment) {
	text = message(text)
	first, _, _ := strings.Cut(text, " ")
	if slices.Contains(strings.Fields("it its the this that a an no nothing your there"), first) {
		text = strings.ToUpper(text[:1]) + text[1:]
	}
	parts := strings.Split(text, "`")
	if len(parts)%2 == 0 {
		return []fragment{{Text: text}}
	}
	for i, part := range parts {
		fragments = append(fragments, fragment{part, i%2 == 1})
	}
	return fragments
}

// plain makes visible the characters that would hide or reorder text.
func plain(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == '\n', r == '\t':
			return r
		case r < ' ':
			return '␀' + r
		case unicode.IsControl(r), unicode.Is(unicode.Bidi_Control, r):
			return utf8.RuneError
		}
		return r
	}, s)
}

// clip cuts a text to at most so many characters, and marks a cut with an ellipsis.
func clip(most int, text string) string {
	if start := fmt.Sprintf("%.*s", most, text); len(start) < len(text) {
		return start + "…"
	}
	return text
}

// short abbreviates an ID, or an actor such as key:NAME/ID.
func short(id string) string {
	if kind, rest, ok := strings.Cut(id, ":"); ok {
		if name, _, named := strings.Cut(rest, "/"); named {
			return kind + ":" + name
		}
		return fmt.Sprintf("%s:%.8s", kind, rest)
	}
	// An ID of version 7, such as a roll-out's, begins with the time. Its first 8 characters last for a minute.
	if len(id) > 14 && id[14] == '7' {
		return id[:13]
	}
	return fmt.Sprintf("%.8s", id)
}

// author returns who is behind a job. For a roll-out's job, that is who started the roll-out.
func author(job *apiv1.Job) string {
	if job.GetOwner().GetRolloutId() != "" {
		return cmp.Or(job.GetMetadata()[engine.RolloutAuthor], job.GetOrderedBy())
	}
	return job.GetOrderedBy()
}

// size formats the size of a disk.
func size(n uint64) string {
	if n < 1<<30 {
		return fmt.Sprintf("%d MiB", n>>20)
	}
	return fmt.Sprintf("%.1f GiB", float64(n)/(1<<30))
}

// serviceChanges reads the services' new states from an event, as in "nginx stopped".
func serviceChanges(e *apiv1.Event) (changes []string) {
	for detail, state := range e.GetDetails() {
		if name, ok := strings.CutPrefix(detail, "service."); ok {
			changes = append(changes, name+" "+strings.ToLower(strings.TrimPrefix(state, "SERVICE_STATE_")))
		}
	}
	slices.Sort(changes)
	return changes
}

func structJSON(s *structpb.Struct) string {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(s.AsMap()) // it came from JSON
	return indent(text.String())
}

func indent(text string) string {
	var out bytes.Buffer
	if json.Indent(&out, []byte(strings.TrimSpace(text)), "", "  ") != nil {
		return plain(text)
	}
	return plain(out.String())
}

// queryCell is a value of a query's answer, and the class that aligns it.
type queryCell struct{ Text, Class string }

func cell(v *apiv1.QueryValue) queryCell {
	switch v := v.GetValue().(type) {
	case *apiv1.QueryValue_Text:
		return queryCell{Text: plain(v.Text)}
	case *apiv1.QueryValue_Integer:
		return queryCell{strconv.FormatInt(v.Integer, 10), "num"}
	case *apiv1.QueryValue_Real:
		return queryCell{strconv.FormatFloat(v.Real, 'f', -1, 64), "num"}
	case *apiv1.QueryValue_Boolean:
		return queryCell{Text: strconv.FormatBool(v.Boolean)}
	case *apiv1.QueryValue_Blob:
		return queryCell{Text: fmt.Sprintf("x'%x'", v.Blob)}
	}
	return queryCell{"NULL", "muted"}
}
