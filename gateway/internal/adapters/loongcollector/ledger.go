package loongcollector

import (
	"math"
	"math/rand/v2"
	"strings"

	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// deleted is the version that tells an agent to remove a configuration. An agent that follows the specification
// confirms with the same version. A released agent reports it, with no status, for a configuration that it has stopped.
const deleted = -1

// configLedger holds the configurations that gateways have offered to one agent, by itemKey. It does no I/O.
//
// Each offer has a new version number, even of a text that the agent has had before. After a failed update, a
// released agent keeps the old text running. Under its old number that text would be no change, and the agent
// would report APPLYING for ever.
type configLedger map[string]*recordv1.LoongCollectorConfig

func itemKey(kind rollout.Kind, name string) string { return string(kind) + "/" + name }

// configsOf returns a ledger's configurations, which the caller may change. known are the agent's stored statuses.
func configsOf(ledger *recordv1.LoongCollectorLedger, known []rollout.ItemStatus) configLedger {
	if ledger.Configs == nil {
		ledger.Configs = configLedger{}
	}
	l := configLedger(ledger.GetConfigs())
	if len(ledger.GetGiven()) == 0 {
		return l
	}
	for _, key := range ledger.GetGiven() {
		l[key] = new(recordv1.LoongCollectorConfig)
	}
	ledger.Given = nil
	for _, status := range known {
		if c := l[itemKey(status.Kind, status.Name)]; c != nil {
			observeVersion(c, int64(status.Tag), status.Status)
		}
	}
	return l
}

// observe records what an agent reports, and returns it as statuses of items. Unless the inventory is full, the
// configurations that it leaves out are unchanged, and keep their statuses in known.
func (l configLedger) observe(reported inventory, full bool, known []rollout.ItemStatus) (statuses []rollout.ItemStatus) {
	named := map[string]bool{}
	for i, kind := range kinds {
		for _, held := range reported[i] {
			key := itemKey(kind, text(held.GetName()))
			if named[key] {
				continue
			}
			named[key] = true
			if status, has := observeOne(l[key], kind, held); has {
				statuses = append(statuses, status)
			}
		}
	}
	for key, c := range l {
		if full && !named[key] {
			forget(c)
		}
	}
	for _, status := range known {
		if !full && !named[itemKey(status.Kind, status.Name)] {
			statuses = append(statuses, status)
		}
	}
	return statuses
}

// observeOne records the report of one configuration in c, which is nil if no gateway has offered it.
// has is false if the report says that the configuration is gone.
func observeOne(c *recordv1.LoongCollectorConfig, kind rollout.Kind, held *wire.Held) (s rollout.ItemStatus, has bool) {
	s = rollout.ItemStatus{
		Kind: kind, Name: text(held.GetName()), Tag: rollout.Tag(held.GetVersion()),
		Status: rollout.Applying, Message: text(held.GetMessage()),
	}
	switch held.GetStatus() {
	case wire.Status_STATUS_APPLIED:
		s.Status = rollout.Applied
	case wire.Status_STATUS_FAILED:
		s.Status = rollout.Failed
	}
	switch {
	case c == nil:
		return s, held.GetVersion() != deleted
	case held.GetVersion() != deleted:
		observeVersion(c, held.GetVersion(), s.Status)
		// A released agent skips a disabled configuration that is not running, and leaves its status at APPLYING.
		if c.GetDisabled() && isAnswered(c) && s.Status == rollout.Applying {
			s.Status = rollout.Applied
		}
	case s.Status == rollout.Applied && !c.GetDisabled():
		forget(c)
		return s, false
	default:
		observeStop(c)
		s.Status = rollout.Applied
		if c.GetHeldTag() == 0 {
			s.Status = rollout.Applying
		}
	}
	s.Tag = rollout.Tag(c.GetHeldTag())
	return s, true
}

// observeVersion records that the agent has a version.
func observeVersion(c *recordv1.LoongCollectorConfig, version int64, status rollout.Status) {
	// v0.1.0 offered an item's tag as its version. An agent that it left at APPLYING needs a new offer.
	if c.GetVersion() == 0 && status != rollout.Applying {
		c.Version, c.Tag = version, version
	}
	switch version {
	case c.GetVersion():
		c.HeldTag = c.GetTag()
	case c.GetHeldVersion():
	default:
		c.HeldTag = version
	}
	c.Held, c.HeldVersion, c.Stopped = true, version, false
}

// observeStop records that the agent has stopped a configuration, which hides its version.
func observeStop(c *recordv1.LoongCollectorConfig) {
	switch {
	case c.GetStopped():
		// An agent that had stopped already reports the version of each offer that reaches it. So this is no answer.
	case c.GetDisabled():
		c.HeldVersion, c.HeldTag = c.GetVersion(), c.GetTag()
	case c.GetHeldVersion() == c.GetVersion():
		// It should be running, so it is offered again.
		c.HeldVersion, c.HeldTag = 0, 0
	}
	c.Held, c.Stopped = true, true
}

func forget(c *recordv1.LoongCollectorConfig) {
	c.Held, c.HeldVersion, c.HeldTag, c.Stopped = false, 0, 0, false
}

// isAnswered reports whether the agent has reported the version that it was offered last.
func isAnswered(c *recordv1.LoongCollectorConfig) bool {
	return c.GetHeld() && c.GetHeldVersion() == c.GetVersion()
}

// plan records and returns, for each of kinds, the updates that would give the agent its desired configurations.
// A version that the agent has tried is not offered again, even if it failed.
func (l configLedger) plan(desired rollout.Items) (updates [2][]*wire.Update) {
	for i, kind := range kinds {
		wanted := map[string]bool{}
		for _, item := range desired.Of(kind) {
			key := itemKey(kind, item.Name)
			wanted[key] = true
			if l[key] == nil {
				l[key] = new(recordv1.LoongCollectorConfig)
			}
			c := l[key]
			if c.GetTag() != int64(item.Tag()) {
				c.Version = 1 + rand.Int64N(math.MaxInt64) //nolint:gosec // the number only has to differ from earlier ones
				c.Tag = int64(item.Tag())
				c.Disabled = item.Disabled()
			}
			if !isAnswered(c) {
				updates[i] = append(updates[i], &wire.Update{Name: item.Name, Version: c.GetVersion(), Detail: item.Body})
			}
		}
		for key, c := range l {
			name, ofKind := strings.CutPrefix(key, itemKey(kind, ""))
			switch {
			case !ofKind || wanted[key]:
			case !c.GetHeld():
				delete(l, key)
			default:
				c.Version, c.Tag, c.Disabled = deleted, 0, false
				updates[i] = append(updates[i], &wire.Update{Name: name, Version: deleted})
			}
		}
	}
	return updates
}

// unanswered says of each kind whether the agent has been offered something that it has not reported.
func (l configLedger) unanswered() map[rollout.Kind]bool {
	unanswered := map[rollout.Kind]bool{kinds[0]: false, kinds[1]: false}
	for key, c := range l {
		if !isAnswered(c) {
			kind, _, _ := strings.Cut(key, "/")
			unanswered[rollout.Kind(kind)] = true
		}
	}
	return unanswered
}

// details returns the updates that were asked for, and that are still on offer. It includes deletions, because an
// agent that fetches applies only what it has fetched.
func (l configLedger) details(asked []*wire.Held, desired rollout.Items) (updates []*wire.Update) {
	versions := map[string]int64{}
	for _, held := range asked {
		versions[text(held.GetName())] = held.GetVersion()
	}
	for _, item := range desired {
		c := l[itemKey(item.Kind, item.Name)]
		if _, wanted := versions[item.Name]; wanted && c.GetTag() == int64(item.Tag()) {
			updates = append(updates, &wire.Update{Name: item.Name, Version: c.GetVersion(), Detail: item.Body})
		}
		delete(versions, item.Name)
	}
	for name, version := range versions {
		if version == deleted {
			updates = append(updates, &wire.Update{Name: name, Version: deleted})
		}
	}
	return updates
}
