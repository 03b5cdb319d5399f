package change

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Host is all that is stored of what an agent says about its host.
type Host struct {
	Record *recordv1.Agent
	// Inventory is nil for an external agent.
	Inventory *agentv1.Host
}

// OfHost describes a change of what an agent says about its host.
func OfHost(before, after Host) *Set {
	from, to := before.Record.GetAgent(), after.Record.GetAgent()
	s := &Set{details: map[string]string{"changed": "host", "capabilities": strings.Join(to.GetCapabilities(), ",")}}
	s.value("name", from.GetName(), to.GetName())
	s.value("fingerprint", from.GetFingerprint(), to.GetFingerprint())
	if from.GetInstanceId() != to.GetInstanceId() {
		// This is routine, because some external agents take a new instance ID at each start.
		s.pair("instance_id", from.GetInstanceId(), to.GetInstanceId())
	}
	if s.names("capabilities", from.GetCapabilities(), to.GetCapabilities()) {
		s.details["previous_capabilities"] = strings.Join(from.GetCapabilities(), ",")
	}
	s.names("commands", from.GetAllowedCommands(), to.GetAllowedCommands())
	s.redefined(before.Record.GetCustomCommands(), after.Record.GetCustomCommands())
	old, current := before.Inventory, after.Inventory
	s.names("scripts", old.GetScripts(), current.GetScripts())
	s.each("site", byName(old.GetSites(), site), byName(current.GetSites(), site))
	s.each("certificate", byName(old.GetCertificates(), certificate), byName(current.GetCertificates(), certificate))
	s.each("datastore", byName(old.GetDatastores(), datastore), byName(current.GetDatastores(), datastore))
	s.each("fact", from.GetFacts(), to.GetFacts())
	return s
}

// names notes what was added to a list and removed from it, and reports whether anything was.
func (s *Set) names(kind string, before, after []string) (changed bool) {
	added, removed := without(after, before), without(before, after)
	s.list(kind, "added", added)
	s.list(kind, "removed", removed)
	return len(added)+len(removed) > 0
}

func (s *Set) list(kind, verb string, names []string) {
	if len(names) > 0 {
		text := cut(strings.Join(names, ","))
		s.details[kind+"_"+verb] = text
		s.note(kind, kind+" "+verb+": "+text)
	}
}

// without returns the names that others lacks.
func without(names, others []string) []string {
	others = slices.Sorted(slices.Values(others))
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, found := slices.BinarySearch(others, name)
		return found
	})
}

// redefined notes the custom commands whose descriptions or schemas have changed.
func (s *Set) redefined(before, after []*agentv1.CommandSpec) {
	old := map[string]*agentv1.CommandSpec{}
	for _, spec := range before {
		old[spec.GetType()] = spec
	}
	var types []string
	for _, spec := range after {
		if was := old[spec.GetType()]; was != nil && !proto.Equal(was, spec) {
			types = append(types, spec.GetType())
		}
	}
	s.list("commands", "redefined", types)
}

// each notes the items that were added, removed or changed. The maps hold each item's description by its name.
func (s *Set) each(noun string, before, after map[string]string) {
	for _, name := range keysOfBoth(before, after) {
		if before[name] == after[name] {
			continue
		}
		from, to := cut(before[name]), cut(after[name])
		s.note(noun+"s", sentence(noun+" "+cut(name), from, to))
		s.items++
		if s.items <= ChangedItems {
			s.pair(noun+"."+cut(name), from, to)
		}
	}
}

func byName[T any](items []T, describe func(T) (name, text string)) map[string]string {
	texts := make(map[string]string, len(items))
	for _, item := range items {
		name, text := describe(item)
		texts[name] = text
	}
	return texts
}

// attributes formats keys and values as "kind=php server=nginx". It leaves out empty values.
func attributes(pairs ...[2]string) string {
	var words []string
	for _, pair := range pairs {
		if pair[1] != "" {
			words = append(words, pair[0]+"="+pair[1])
		}
	}
	return cmp.Or(strings.Join(words, " "), "present")
}

func site(s *agentv1.Site) (name, text string) {
	return s.GetDomain(), attributes(
		[2]string{"kind", s.GetKind()},
		[2]string{"web_server", s.GetWebServer()},
		[2]string{"certificate", s.GetCertificate()},
		[2]string{"aliases", strings.Join(s.GetAliases(), ",")},
	)
}

func certificate(c *agentv1.SiteCertificate) (name, text string) {
	return c.GetName(), attributes(
		[2]string{"not_after", c.GetNotAfter().AsTime().Format(time.RFC3339)},
		[2]string{"serial", c.GetSerial()},
		[2]string{"auto_renew", fmt.Sprint(c.GetAutoRenew())},
		[2]string{"domains", strings.Join(c.GetDomains(), ",")},
	)
}

func datastore(d *agentv1.Datastore) (name, text string) {
	return d.GetName(), attributes(
		[2]string{"kind", d.GetKind()},
		[2]string{"reachable", fmt.Sprint(d.GetReachable())},
		[2]string{"role", d.GetRole()},
		[2]string{"version", d.GetVersion()},
		[2]string{"cluster_id", d.GetClusterId()},
		[2]string{"service", d.GetService()},
		[2]string{"actions", strings.Join(d.GetActions(), ",")},
	)
}
