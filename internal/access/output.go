package access

import (
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Withheld takes the place of a text that a key with OwnOutputOnly may not see, so that the reply
// does not look empty.
const Withheld = "[withheld from this API key]"

// Withhold returns Withheld in place of a text, unless the text is empty.
func Withhold(text string) string {
	if text == "" {
		return ""
	}
	return Withheld
}

// MayReadOutputOf reports whether the principal may see the args and output of what an actor ordered.
func (p Principal) MayReadOutputOf(actor string) bool { return !p.OwnOutputOnly || actor == p.Actor() }

// OwnOutputReader returns a principal that has no role, and may read only the output of what a key
// ordered. actor is that key's Actor. It is for a webhook, which outlasts the key that made it.
func OwnOutputReader(actor string) Principal {
	name, keyID, _ := strings.Cut(strings.TrimPrefix(actor, "key:"), "/")
	return Principal{Name: name, KeyID: keyID, OwnOutputOnly: true}
}

// WithheldError refuses a call whose whole answer is withheld. what names that answer, as in
// "the output of job 7".
func (p Principal) WithheldError(what string) error {
	return fault.New(fault.Forbidden,
		"the API key %q sees only the args and output of what it ordered, so %s is withheld; use another key",
		p.Name, what)
}
