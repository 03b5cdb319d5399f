package problem

import (
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// What is expected of a service.
const (
	ShouldRun        = recordv1.Expectation_EXPECTATION_RUNNING
	StoppedOnPurpose = recordv1.Expectation_EXPECTATION_STOPPED
)

const (
	running = agentv1.ServiceState_SERVICE_STATE_RUNNING
	stopped = agentv1.ServiceState_SERVICE_STATE_STOPPED
	absent  = agentv1.ServiceState_SERVICE_STATE_ABSENT
)

func serviceChanges(s State, services map[string]agentv1.ServiceState) (changes []Change) {
	if len(services) == 0 {
		return nil // The agent has not been able to probe its services.
	}
	for name, expected := range s.Expectations {
		c := Change{Kind: ServiceDown, Subject: name}
		switch state, reported := services[name]; {
		case !reported || state == absent:
			c.Action = Remove
		case state == running && expected == StoppedOnPurpose:
			c.Action = Expect
		case state == running && s.Find(ServiceDown, name) != nil:
			c.Action = Recover
		case state == stopped && expected == ShouldRun && s.MayStart(ServiceDown, name):
			c.Action = Start
			c.Message = name + " was running, and has stopped"
		default:
			continue
		}
		changes = append(changes, c)
	}
	slices.SortFunc(changes, func(a, b Change) int { return strings.Compare(a.Subject, b.Subject) })
	return changes
}

// NoteRunning records that each running service should run, unless something is expected of it already.
// A service that was stopped on purpose is left to the Tracker, because the heartbeat after the job that
// stopped it may have been measured before that job.
func NoteRunning(r *recordv1.Agent, services map[string]agentv1.ServiceState) {
	for name, state := range services {
		if _, known := r.GetExpectations()[name]; state == running && !known {
			SetExpectation(r, name, ShouldRun)
		}
	}
}

// SetExpectation records what is expected of a service, if there is room, and reports whether that is new.
func SetExpectation(r *recordv1.Agent, service string, expected recordv1.Expectation) (changed bool) {
	before, known := r.GetExpectations()[service]
	if before == expected || !known && len(r.GetExpectations()) >= ExpectedServices {
		return false
	}
	if r.Expectations == nil {
		r.Expectations = map[string]recordv1.Expectation{}
	}
	r.Expectations[service] = expected
	return true
}

// ReportedName returns the name under which heartbeats report the service that a job has named, or "" if
// they do not report it. The newest version of PHP-FPM has two names, such as php-fpm and php8.2-fpm, and
// heartbeats use only one.
func ReportedName(services map[string]agentv1.ServiceState, name string) string {
	isPHP := func(name string) bool { return strings.HasPrefix(name, "php") && strings.HasSuffix(name, "-fpm") }
	if _, reported := services[name]; reported {
		return name
	}
	if _, reported := services["php-fpm"]; reported && isPHP(name) {
		return "php-fpm"
	}
	newest := ""
	for other := range services {
		if name == "php-fpm" && isPHP(other) {
			newest = max(newest, other)
		}
	}
	return newest
}
