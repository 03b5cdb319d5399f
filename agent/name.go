package agent

import (
	"cmp"
	"fmt"
	"time"
)

// checkName warns if the settings ask for a name that the agent does not have. A name counts only at enrolment.
//
// An operator may have renamed the agent since, and then the settings are merely old. So the agent remembers the
// last name in its settings that did take effect, and warns only of a different one.
func (c *connector) checkName() {
	s, credentials, actual := c.applied, c.credentials.Load(), c.session.name
	if !s.named || s.Name == credentials.Name {
		return
	}
	// A gateway of v0.1.0 does not say the agent's name.
	ignored := s.Name != actual && (actual != "" || credentials.Name != "")
	if ignored && s.Name != c.warnedOfName {
		c.warnedOfName = s.Name
		c.config.Logger.Warn("the setting name (--name) was ignored, because it counts only at enrolment",
			"setting", s.Name, "name", cmp.Or(actual, credentials.Name),
			"remedy", fmt.Sprintf("to change the name, run `yakgate agent rename %s %s`; to keep it, remove the setting",
				credentials.Agent.ServerID, s.Name))
	}
	// An agent that enrolled as v0.1.0 has no record of its name, and cannot tell a rename from a changed setting.
	// It warns only once.
	if !ignored || credentials.Name == "" {
		updated := *credentials
		updated.Name = s.Name
		c.useCredentials(&updated)
	}
}

// checkReloadedName is checkName after a reload has changed the name. The operator may have renamed the agent to
// match, which only a new welcome can show.
func (c *connector) checkReloadedName() {
	if c.applied.named && c.applied.Name != c.session.name {
		c.redialAt = time.Now()
		return
	}
	c.checkName()
}
