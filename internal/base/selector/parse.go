package selector

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	operatorSigns = "=!<>~:"
	punctuation   = ",()"
)

// Parse reads a selector. Blank text is the empty selector.
func Parse(text string) (Selector, error) {
	if len(text) > SelectorBytes {
		return Selector{}, fault.Field("selector", "has %d bytes, and %d is the most; give those hosts a label and select that", len(text), SelectorBytes)
	}
	p := parser{text: strings.TrimPrefix(text, "\uFEFF")}
	var s Selector
	p.advance()
	if p.token == "" {
		return s, nil
	}
	for {
		t, err := p.term()
		if err != nil {
			return Selector{}, err
		}
		if !slices.ContainsFunc(s.terms, t.equal) {
			s.terms = append(s.terms, t)
		}
		switch {
		case len(s.terms) > SelectorTerms:
			return Selector{}, fault.Field("selector", "has more than %d terms", SelectorTerms)
		case p.token == "":
			return s, nil
		case p.token != ",":
			return Selector{}, p.expected(`"," between terms, which must all hold; for alternatives write KEY in (A,B)`)
		}
		p.advance()
	}
}

// parser holds one token of look-ahead, which is empty at the end.
type parser struct {
	text  string
	token string
	start int
}

func (p *parser) advance() {
	rest := strings.TrimLeftFunc(p.text[p.start+len(p.token):], unicode.IsSpace)
	p.start = len(p.text) - len(rest)
	var end int
	switch {
	case rest == "":
	case strings.Contains(punctuation, rest[:1]):
		end = 1
	case strings.Contains(operatorSigns, rest[:1]):
		end = len(rest) - len(strings.TrimLeft(rest, operatorSigns))
	default:
		end = len(rest) - len(strings.TrimLeftFunc(rest, func(r rune) bool {
			return !unicode.IsSpace(r) && !strings.ContainsRune(punctuation+operatorSigns, r)
		}))
	}
	p.token = rest[:end]
}

func (p *parser) atWord() bool {
	return p.token != "" && !strings.ContainsAny(p.token[:1], punctuation+operatorSigns)
}

func (p *parser) term() (term, error) {
	t := term{negated: p.token == "!"}
	if t.negated {
		p.advance()
	}
	if !p.atWord() {
		return t, p.expected("a label's key")
	}
	t.key = p.token
	if err := checkKey(t.key); err != nil {
		return t, p.fail("%w", err)
	}
	p.advance()
	if t.negated || p.token == "" || p.token == "," {
		return t, nil
	}
	var err error
	switch operator := strings.ToLower(p.token); operator {
	case "=", "==", "!=":
		t.negated = operator == "!="
		p.advance()
		t.values = make([]string, 1)
		t.values[0], err = p.value()
	case "in", "notin":
		t.negated = operator == "notin"
		p.advance()
		t.values, err = p.list()
	default:
		err = p.fail("%.40q is not an operator%s; use =, !=, in or notin", p.token, nearestOperator(operator))
	}
	return t, err
}

// value reads a value, which may be empty. It accepts more than a label's value may contain, because a selector
// also matches facts, and a host can report any text as a fact.
func (p *parser) value() (string, error) {
	if !p.atWord() {
		return "", nil
	}
	value := p.token
	if strings.ContainsAny(value, `*?|&"'`) || !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl) {
		return "", p.fail("%.40q is not a value: there are no patterns or quotes; for alternatives write KEY in (A,B)", value)
	}
	p.advance()
	return value, nil
}

func (p *parser) list() ([]string, error) {
	if p.token != "(" {
		return nil, p.expected(`"(" and a list of values`)
	}
	var values []string
	for p.token != ")" {
		p.advance()
		if !p.atWord() {
			return nil, p.expected("a value")
		}
		value, err := p.value()
		if err != nil {
			return nil, err
		}
		values = append(values, value)
		if p.token != "," && p.token != ")" {
			return nil, p.expected(`"," or ")"`)
		}
	}
	p.advance()
	slices.Sort(values)
	return slices.Compact(values), nil
}

func nearestOperator(typed string) string {
	switch typed {
	case "not":
		typed = "notin"
	case "<>", "=!", "!", "!==", "!~":
		typed = "!="
	case "is", "eq", ":":
		typed = "="
	}
	return fault.Suggest(typed, []string{"=", "!=", "in", "notin"})
}

func (p *parser) expected(what string) error {
	if p.token == "" {
		return p.fail("the text ends; expected %s", what)
	}
	return p.fail("found %.40q; expected %s", p.token, what)
}

func (p *parser) fail(format string, args ...any) error {
	column := utf8.RuneCountInString(p.text[:p.start]) + 1
	return fault.Field("selector", "at character %d: %w", column, fmt.Errorf(format, args...)).With("column", strconv.Itoa(column))
}
