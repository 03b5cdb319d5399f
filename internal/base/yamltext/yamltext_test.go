package yamltext

import (
	"fmt"
	"reflect"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

func decode(text string) (values []Tree, err error) {
	documents, err := Parse([]byte(text))
	for _, document := range documents {
		value, err := Value(document)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, err
}

func numbered(format string, count int) string {
	var text strings.Builder
	for n := range count {
		fmt.Fprintf(&text, format, n, n+1)
	}
	return text.String()
}

func TestNoShapeOfTextCostsMoreThanItsSizeWarrants(t *testing.T) {
	long := strings.Repeat("x", 30_000)
	for name, c := range map[string]struct{ text, says string }{
		"two keys repeat": {
			strings.Repeat("receivers: 1\nexporters: 2\n", 500), `line 3: mapping key "receivers" already defined at line 1`,
		},
		"a repeat inside comes first": {"a:\n  b: 1\n  b: 2\na: 3", `line 3: mapping key "b"`},
		"an alias repeats a key":      {"&k a: 1\n*k : 2", `line 2: mapping key "a"`},
		"many keys":                   {numbered("k%d: %d\n", 5000), ""},
		"many documents":              {strings.Repeat("--- 1\n", 5000), ""},
		"many comments":               {strings.Repeat("- a: # x\n  # y\n\n# z\n", 3000), ""},
		"aliases of aliases":          {"k0: &k0 [x]\n" + numbered("k%[2]d: &k%[2]d [*k%[1]d, *k%[1]d]\n", 40), "aliasing"},
		"merges of merges":            {"k0: &k0 {a: b}\n" + numbered("k%[2]d: &k%[2]d {<<: [*k%[1]d, *k%[1]d]}\n", 25), "aliasing"},
		"aliases of a long text":      {"a: &a " + long + "\nb: [" + strings.Repeat("*a,", 5000) + "]", "line 2: too much aliasing"},
		"aliases across documents":    {"&a [" + strings.Repeat("1,", 1000) + "]\n" + strings.Repeat("--- *a\n", 1000), "aliasing"},
		"an alias inside itself":      {"a:\n  &a [*a]", "line 2: the alias contains itself"},
		"a chain of aliases":          {"k0: &k0 [x]\n" + numbered("k%[2]d: &k%[2]d [*k%[1]d]\n", 100), "deeper than"},
		"deep lists":                  {strings.Repeat("[", 9000) + strings.Repeat("]", 9000), "line 1: nested deeper"},
		"as deep as allowed":          {strings.Repeat("[", YAMLDepth) + "1" + strings.Repeat("]", YAMLDepth), ""},
		"a long key":                  {"? " + long + "\n: 1", "line 1: a key is longer"},
		"a template":                  {"a: {{ b }}", "line 1: a key is a list or a mapping"},
		"a long tag prefix":           {"%TAG ! " + long + "\n---\n" + strings.Repeat("- !a b\n", 2000), "line 1: a text may have"},
		"many tag prefixes":           {numbered("%%TAG !t%d! p%d\n", 1000) + "--- a", "line 65: a text may have"},
		"a tag prefix":                {"%TAG ! tag:example.com,2000:\n---\n!a b: 100%TAG " + long, ""},
		"a value with a wrong tag":    {"a: !!int hunter2", "line 1: the value does not fit"},
		"a bare star":                 {"a: [b@*, *]", `put it in quotes, as in "*"`},
		"a star before a dot":         {"a:\n  - *.timer", `put it in quotes`},
		"a star before a word":        {"a: *worker", `put it in quotes`},
		"a merge of a number":         {"a:\n  <<: 1", "line 2: << merges"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := decode(c.text)
		runtime.ReadMemStats(&after)
		if (err == nil) != (c.says == "") || err != nil && !strings.Contains(err.Error(), c.says) {
			t.Errorf("%s: got %.200v, want %q", name, err, c.says)
		}
		const perByte, fixed = 1000, 1 << 20
		if allocated := after.TotalAlloc - before.TotalAlloc; allocated > uint64(perByte*len(c.text)+fixed) {
			t.Errorf("%s: %d bytes of text allocated %d", name, len(c.text), allocated)
		}
	}
}

// plain reports whether the library's decoder would give a node the same types as Value does.
func plain(node *yaml.Node) bool {
	for i, child := range node.Content {
		isKey := node.Kind == yaml.MappingNode && i%2 == 0
		oddKey := child.Tag != "!!str" && child.Tag != "!!merge" || child.Value == "<<" && child.Tag != "!!merge"
		if isKey && oddKey || child.Tag == "!!timestamp" || child.Style&yaml.TaggedStyle != 0 || !plain(child) {
			return false
		}
	}
	return true
}

func FuzzValueAgreesWithTheLibrary(f *testing.F) {
	f.Add("a: &a {b: 1, c: [2.5, null, true, '3']}\nd: &d {b: 2, e: 3}\nf: {<<: [*a, *d], c: own}")
	f.Add("a: &a {<<: {x: 1, y: 1}, y: 2}\nb: {z: *a, <<: *a}")
	f.Add("a: 1\n---\n- 0x10\n- |\n  text\n")
	f.Add("%TAG ! x\n--- !a\n? b\n: *c")
	namesALine := regexp.MustCompile(`^line \d+: `)
	f.Fuzz(func(t *testing.T, text string) {
		documents, err := Parse([]byte(text))
		if err != nil && !namesALine.MatchString(err.Error()) {
			t.Fatalf("the error names no line: %v", err)
		}
		for _, document := range documents {
			got, err := Value(document)
			var want Tree
			if len(documents) > 1 && strings.Contains(text, "*") || !plain(document) || document.Decode(&want) != nil {
				continue
			}
			// NaN equals nothing, so the printed forms decide if the values differ.
			if err != nil || !reflect.DeepEqual(got, want) && fmt.Sprintf("%#v", got) != fmt.Sprintf("%#v", want) {
				t.Fatalf("got %#v, %v; the library gives %#v", got, err, want)
			}
		}
	})
}
