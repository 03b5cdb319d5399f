package opamp

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	acceptsConfig         = protobufs.AgentCapabilities_AgentCapabilities_AcceptsRemoteConfig
	reportsConfig         = protobufs.AgentCapabilities_AgentCapabilities_ReportsRemoteConfig
	acceptsPackages       = protobufs.AgentCapabilities_AgentCapabilities_AcceptsPackages
	reportsPackages       = protobufs.AgentCapabilities_AgentCapabilities_ReportsPackageStatuses
	acceptsRestart        = protobufs.AgentCapabilities_AgentCapabilities_AcceptsRestartCommand
	acceptsOpAMPSettings  = protobufs.AgentCapabilities_AgentCapabilities_AcceptsOpAMPConnectionSettings
	acceptsOtherSettings  = protobufs.AgentCapabilities_AgentCapabilities_AcceptsOtherConnectionSettings
	reportsSettingsStatus = protobufs.AgentCapabilities_AgentCapabilities_ReportsConnectionSettingsStatus
	reportsOwnMetrics     = protobufs.AgentCapabilities_AgentCapabilities_ReportsOwnMetrics
	reportsOwnTraces      = protobufs.AgentCapabilities_AgentCapabilities_ReportsOwnTraces
	reportsOwnLogs        = protobufs.AgentCapabilities_AgentCapabilities_ReportsOwnLogs
	reportsHeartbeat      = protobufs.AgentCapabilities_AgentCapabilities_ReportsHeartbeat

	// customPrefix sets an agent's custom capabilities apart from the protocol's.
	customPrefix = "custom:"
)

// capabilityWords names the bits of an agent's capabilities, from the lowest.
var capabilityWords = [...]string{
	"reports_status", "accepts_remote_config", "reports_effective_config", "accepts_packages", "reports_package_statuses",
	"reports_own_traces", "reports_own_metrics", "reports_own_logs", "accepts_opamp_connection_settings",
	"accepts_other_connection_settings", "accepts_restart_command", "reports_health", "reports_remote_config",
	"reports_heartbeat", "reports_available_components", "reports_connection_settings_status",
}

// describe turns an agent's record into what the fleet shows.
func (s *session) describe(r *record) fleet.Description {
	d := fleet.Description{InstanceID: s.uid.String(), Facts: facts(r.state.GetAgentDescription()), Interval: s.interval(r)}
	service, host := d.Facts["service.name"], d.Facts["host.name"]
	d.Name = cmp.Or(strings.Trim(service+"@"+host, "@"), d.InstanceID)
	d.Version = d.Facts["service.version"]
	for bit, word := range capabilityWords {
		if r.can(1 << bit) {
			d.Capabilities = append(d.Capabilities, word)
		}
	}
	if r.can(acceptsConfig) {
		d.Capabilities = append(d.Capabilities, rollout.OpAMP.Capability())
	}
	if r.can(acceptsPackages) {
		d.Capabilities = append(d.Capabilities, rollout.TopLevel.Capability(), rollout.Addon.Capability())
	}
	if r.can(acceptsRestart) {
		d.Commands = append(d.Commands, restartCommand)
	}
	if custom := r.state.GetCustomCapabilities().GetCapabilities(); len(custom) > 0 {
		d.Commands = append(d.Commands, customCommand)
		for _, name := range custom {
			d.Capabilities = append(d.Capabilities, customPrefix+name)
		}
	}
	if health := r.state.GetHealth(); health != nil {
		d.Services = map[string]agentv1.ServiceState{"agent": serviceState(health)}
		for name, component := range health.GetComponentHealthMap() {
			d.Services[name] = serviceState(component)
		}
	}
	return d
}

// interval is how often the gateway expects to hear from the agent. The interval that the agent was offered counts only
// if it polls, because the gateway pings a socket at its own interval.
func (s *session) interval(r *record) time.Duration {
	if s.peer.polls && r.can(reportsHeartbeat) && s.who.HasCertificate() && r.GetInterval() != nil {
		return r.GetInterval().AsDuration()
	}
	return s.config.Heartbeat
}

func serviceState(health *protobufs.ComponentHealth) agentv1.ServiceState {
	if health.GetHealthy() {
		return agentv1.ServiceState_SERVICE_STATE_RUNNING
	}
	return agentv1.ServiceState_SERVICE_STATE_STOPPED
}

// facts returns the attributes that have scalar values. Three of them are repeated under the names that native agents
// use, so that one selector finds both kinds of agent.
func facts(d *protobufs.AgentDescription) map[string]string {
	all := map[string]string{}
	for _, attribute := range slices.Concat(d.GetNonIdentifyingAttributes(), d.GetIdentifyingAttributes()) {
		switch value := attribute.GetValue().GetValue().(type) {
		case *protobufs.AnyValue_StringValue:
			all[attribute.GetKey()] = value.StringValue
		case *protobufs.AnyValue_BoolValue:
			all[attribute.GetKey()] = strconv.FormatBool(value.BoolValue)
		case *protobufs.AnyValue_IntValue:
			all[attribute.GetKey()] = strconv.FormatInt(value.IntValue, 10)
		case *protobufs.AnyValue_DoubleValue:
			all[attribute.GetKey()] = strconv.FormatFloat(value.DoubleValue, 'g', -1, 64)
		}
	}
	for native, attribute := range map[string]string{"hostname": "host.name", "os": "os.type", "arch": "host.arch"} {
		if value, ok := all[attribute]; ok {
			all[native] = value
		}
	}
	return all
}
