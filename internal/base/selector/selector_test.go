package selector_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
)

func parse(t *testing.T, text string) selector.Selector {
	t.Helper()
	s, err := selector.Parse(text)
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return s
}

func TestASelectorHoldsWhenAllItsTermsDo(t *testing.T) {
	labels := selector.Labels(map[string]string{"env": "prod", "tier": "web", "blank": "", "in": "in"}, map[string]string{"kernel": "6.1.0+deb12"})
	for text, want := range map[string]bool{
		"": true, " \r\n": true, "\uFEFFenv=prod\r\n": true,
		"env=prod": true, "env==prod": true, "env = dev": false, "env=Prod": false,
		"env!=dev": true, "env!=prod": false, "absent!=x": true,
		"tier in (api, web)": true, "tier IN(api)": false, "absent in (x)": false,
		"tier notin (api,web)": false, "tier notin (api)": true, "absent notin (x)": true,
		"env": true, "absent": false, "!env": false, "! absent": true,
		"blank=": true, "absent=": false, "env=,tier": false, "in in (in)": true,
		"env=prod,tier=web,!canary": true, "env=prod,tier=api": false,
		"host/kernel=6.1.0+deb12": true, "kernel": false,
	} {
		if got := parse(t, text).Matches(labels); got != want {
			t.Errorf("%q matches: %v, want %v", text, got, want)
		}
	}
	if zero := (selector.Selector{}); !zero.Matches(nil) || !zero.Empty() || parse(t, "a").Empty() {
		t.Error("only the zero selector is empty, and it matches everything")
	}
}

func TestAMistypedSelectorNamesThePlaceAndTheRemedy(t *testing.T) {
	terms := make([]string, selector.SelectorTerms+1)
	for i := range terms {
		terms[i] = fmt.Sprint("k", i)
	}
	for text, want := range map[string]string{
		"env not in (a)": `character 5: "not" is not an operator (did you mean "notin"?)`,
		"env inn (a)":    `(did you mean "in"?)`,
		"env<>prod":      `character 4: "<>" is not an operator (did you mean "!="?)`,
		"env:prod":       `(did you mean "="?)`,
		"env===prod":     `(did you mean "="?)`,
		"a=b c=d":        `character 5: found "c"; expected ","`,
		"a=b,":           "character 5: the text ends; expected a label's key",
		",":              "character 1",
		"=b":             "expected a label's key",
		"!a=b":           "character 3",
		"a in b":         `expected "("`,
		"a in ()":        "character 7: found \")\"; expected a value",
		"a in (b":        `expected "," or ")"`,
		"a=web-*":        "no patterns",
		`a="b"`:          "quotes",
		"a=\x1b[2J":      `"\x1b[2J"`,
		"a=é,-b":         "character 5",

		strings.Join(terms, ","):                      "more than 64 terms",
		strings.Repeat("a", selector.SelectorBytes+1): "is the most",
	} {
		if _, err := selector.Parse(text); !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %s", text, err, want)
		}
	}
}

func TestAndOnlyNarrows(t *testing.T) {
	outer := parse(t, "env in (prod,dev),!canary")
	both := outer.And(parse(t, "tier==web, env in (dev, prod, dev)"))
	if got := both.String(); got != "env in (dev,prod),!canary,tier=web" {
		t.Errorf("got %s", got)
	}
	if !slices.Equal(both.Keys(), []string{"canary", "env", "tier"}) {
		t.Errorf("keys: %v", both.Keys())
	}
	if !both.Within(outer) || outer.Within(both) || parse(t, "env in (prod,dev),canary").Within(outer) || !outer.Within(selector.Selector{}) {
		t.Error("a selector is within another exactly when it has all its terms")
	}
}

func TestOperatorsAndAgentsCannotSetEachOthersLabels(t *testing.T) {
	if err := selector.CheckLabels(map[string]string{"env": "prod", "example.com/a_b": "v1.2", "flag": ""}); err != nil {
		t.Error(err)
	}
	many := map[string]string{}
	for i := range selector.MaxLabels + 1 {
		many[fmt.Sprint("k", i)] = ""
	}
	long := strings.Repeat("a", selector.LabelBytes+1)
	for _, labels := range []map[string]string{
		{"host/os": "x"}, {"Host/os": "x"}, {"": "x"}, {"a/b/c": ""}, {"/a": ""}, {"a": "b,c"}, {"a": "-b"}, {"a": "b\n"}, {long: ""}, {"a": long}, many,
	} {
		if err := selector.CheckLabels(labels); !fault.Is(err, fault.InvalidArgs) {
			t.Errorf("%q: %v", labels, err)
		}
	}
	if got := selector.Labels(map[string]string{"env": "dev"}, map[string]string{"env": "prod"}); got["env"] != "dev" || got["host/env"] != "prod" {
		t.Errorf("got %v", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("env=prod,tier notin (a, b),!x,y,z!=", "env", "prod")
	f.Add("a in (b", "a", "")
	f.Fuzz(func(t *testing.T, text, key, value string) {
		s, err := selector.Parse(text)
		if err != nil {
			if !fault.Is(err, fault.InvalidArgs) || strings.ContainsAny(err.Error(), "\x1b\n") {
				t.Fatalf("%q", err)
			}
			return
		}
		if len(s.String()) > selector.SelectorBytes {
			return // the spaces around "in" were added
		}
		labels := map[string]string{key: value}
		if again := parse(t, s.String()); again.String() != s.String() || again.Matches(labels) != s.Matches(labels) {
			t.Fatalf("%q reads back as %q", s, again)
		}
		if selector.CheckLabels(labels) == nil && !parse(t, key+"="+value).Matches(labels) {
			t.Fatalf("the label %q cannot be selected", labels)
		}
	})
}
