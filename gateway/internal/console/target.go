package console

import (
	"strings"
	"unicode"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/namepattern"
)

// target is the choice of servers that the forms for runs and queries share. One of its fields is set.
type target struct {
	agent, selector string
	// servers are names, IDs and patterns.
	servers []string
	all     bool
}

func (v *request) target() (target, error) {
	switch v.text("target") {
	case "all":
		return target{all: true}, nil
	case "selector":
		if v.text("selector") == "" {
			return target{}, fault.Field("selector", "is empty; type one such as env=prod, or choose “Every agent”")
		}
		return target{selector: v.text("selector")}, nil
	case "servers":
		servers := strings.FieldsFunc(v.text("servers"), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
		if len(servers) == 0 {
			return target{}, fault.Field("servers", "is empty; type names or patterns, such as web-1, db-*")
		}
		return target{servers: servers}, nil
	}
	switch to := v.text("to"); {
	case to == "":
		return target{}, fault.Field("to", "is empty; type the agent's name or ID")
	case namepattern.IsPattern(to) || strings.Contains(to, ","):
		return target{}, fault.Field("to", "takes one name; choose “Those named” for a list or a pattern")
	default:
		return target{agent: to}, nil
	}
}
