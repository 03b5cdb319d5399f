package guides

import (
	"regexp"
	"slices"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
)

var (
	// eventRowPattern matches a table row that describes a type of event.
	eventRowPattern = regexp.MustCompile("(?m)^\\| `([A-Z_]+)` \\|")
	// constantPattern matches a name such as JOB_ENQUEUED anywhere in a page.
	constantPattern = regexp.MustCompile(`\b[A-Z]+(?:_[A-Z]+)+\b`)
	// otherConstantPattern matches the error codes and states, which are spelt like types of events.
	otherConstantPattern = regexp.MustCompile(`^(ERR|JOB_STATE)_`)
)

func TestTheEventsPageListsExactlyTheTypesThatExist(t *testing.T) {
	t.Parallel()
	const name = "docs/integrate/events.md"
	page := readFile(t, name)
	rows := map[string]int{}
	for _, row := range eventRowPattern.FindAllStringSubmatch(page, -1) {
		rows[row[1]]++
	}
	types := audit.Types()
	for _, eventType := range types {
		if rows[eventType] != 1 {
			t.Errorf("%s has %d rows for %s, want 1", name, rows[eventType], eventType)
		}
	}
	for _, word := range constantPattern.FindAllString(page, -1) {
		if !slices.Contains(types, word) && !otherConstantPattern.MatchString(word) {
			t.Errorf("%s names %s, which is not a type of event", name, word)
		}
	}
}
