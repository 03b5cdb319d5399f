// Package fleetcmd holds the commands about the fleet: token, agent, opamp, commands and events.
package fleetcmd

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Agent returns `yakgate agent`.
func Agent() *cobra.Command {
	named := []*cobra.Command{
		getAgent(), watchAgents(), labelAgent(), renameAgent(), approveAgent(), revokeAgent(), releaseAgent(),
		decommissionAgent(), dismissProblem(),
	}
	for _, cmd := range named {
		cmd.ValidArgsFunction = operator.CompleteAgent
	}
	return cli.Group("agent", "Inspect, label, rename and revoke agents", append(named, listAgents(), listProblems())...)
}

func listAgents() *cobra.Command {
	var (
		req    apiv1.ListAgentsRequest
		states []string
	)
	cmd := operator.Command("list [NAME_PATTERN]", "List agents, or those with some names, such as 'web-*,db-1'", func(ctx context.Context, s *operator.Session, args []string) (err error) {
		if len(args) > 0 {
			req.Names = strings.Split(args[0], ",")
		}
		req.States, err = operator.Enums[apiv1.AgentState]("--state", states...)
		if err != nil {
			return err
		}
		var agents []*apiv1.Agent
		for agent, err := range s.ListAgents(ctx, &req) {
			if err != nil {
				return err
			}
			agents = append(agents, agent)
		}
		if len(agents) == 0 && len(args) > 0 && len(states) == 0 {
			return fault.New(fault.NotFound, "no agent%s has a name that matches %q; %s shows them",
				operator.If(req.GetSelector() != "", " of the selector"), args[0], s.Hint("agent list"))
		}
		if len(agents) == 0 && req.GetSelector() != "" && len(states) == 0 {
			return fault.New(fault.NotFound, "no agent matches the selector %q; %s shows their labels", req.GetSelector(), s.Hint("agent list"))
		}
		slices.SortStableFunc(agents, func(a, b *apiv1.Agent) int { return strings.Compare(a.GetName(), b.GetName()) })
		headings := []string{"NAME", "STATE", "CONNECTED", "SEEN", "CPU", "MEM", "DISK", "PROTOCOL", "VERSION", "SERVER ID", "LABELS"}
		anyProblem := slices.ContainsFunc(agents, func(a *apiv1.Agent) bool { return len(a.GetProblems()) > 0 })
		if anyProblem {
			headings = append(headings, "PROBLEMS")
		}
		return operator.List(s, "agents", operator.Each(agents), headings, func(a *apiv1.Agent) []string {
			cpu, memory, disk := load(a.GetSystemLoad())
			row := []string{
				a.GetName(), state(a), yesNo(a.GetConnected()), operator.Relative(a.GetLastSeen()),
				cpu, memory, disk, protocol(a), a.GetAgentVersion(), a.GetServerId(), operator.Pairs(a.GetLabels()),
			}
			if anyProblem {
				row = append(row, briefProblems(a))
			}
			return row
		})
	})
	cmd.Flags().VarP(config.Filter(&req.Selector), "selector", "l", "only agents that match this `SELECTOR`, such as env=prod,host/os=linux")
	cmd.Flags().Var(config.List(&states), "state", "only agents in this `STATE`, such as offline")
	return cmd
}

func state(a *apiv1.Agent) string {
	if a.GetDecommissioned() {
		return "decommissioned"
	}
	if a.GetAwaitingApproval() && a.GetState() != apiv1.AgentState_AGENT_STATE_REVOKED {
		return "pending"
	}
	return operator.Word(a.GetState())
}

func protocol(a *apiv1.Agent) string {
	return a.GetProtocol() + operator.If(a.GetUnauthenticated(), " (unauthenticated)")
}

func yesNo(b bool) string { return cmp.Or(operator.If(b, "yes"), "no") }

func load(l *agentv1.SystemLoad) (cpu, memory, disk string) {
	percent := func(value float64) string { return operator.If(l != nil, fmt.Sprintf("%.0f%%", value)) }
	return percent(l.GetCpuPercent()), percent(l.GetMemoryPercent()), percent(l.GetDiskPercent())
}

func services(states map[string]agentv1.ServiceState) string {
	present := map[string]string{}
	for name, state := range states {
		if state != agentv1.ServiceState_SERVICE_STATE_ABSENT {
			present[name] = operator.Word(state)
		}
	}
	return operator.Pairs(present)
}

func datastore(d *agentv1.Datastore) string {
	if !d.GetReachable() {
		return fmt.Sprintf("%s (%s), not answering; DATASTORE_INFO says why", d.GetName(), d.GetKind())
	}
	return fmt.Sprintf("%s (%s), %s of cluster %s", d.GetName(), strings.TrimSpace(d.GetKind()+" "+d.GetVersion()),
		cmp.Or(d.GetRole(), "node"), cmp.Or(d.GetClusterDisplayName(), d.GetClusterId()))
}

func getAgent() *cobra.Command {
	var decommissioned bool
	cmd := operator.Command("get NAME", "Show an agent", func(ctx context.Context, s *operator.Session, args []string) error {
		a, err := s.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: args[0], IncludeDecommissioned: decommissioned})
		if err != nil {
			return err
		}
		return s.Show(a, func(t term.Table) {
			t.Field("name", a.GetName())
			t.Field("state", state(a))
			t.Field("reason", a.GetStateReason())
			t.Field("since", operator.Time(a.GetStateSince()))
			for _, p := range a.GetProblems() {
				t.Field("problem", fmt.Sprintf("%s (since %s)", p.GetMessage(), operator.Time(p.GetSince())))
			}
			t.Field("connected", yesNo(a.GetConnected()))
			t.Field("protocol", protocol(a))
			t.Field("transport", a.GetTransport())
			t.Field("address", a.GetRemoteAddress())
			t.Field("gateway", a.GetGatewayId())
			t.Field("last seen", operator.Time(a.GetLastSeen()))
			t.Field("server id", a.GetServerId())
			t.Field("agent id", a.GetAgentId())
			t.Field("instance id", a.GetInstanceId())
			t.Field("version", a.GetAgentVersion())
			t.Field("labels", operator.Pairs(a.GetLabels()))
			t.Field("facts", operator.Pairs(a.GetFacts()))
			t.Field("capabilities", strings.Join(a.GetCapabilities(), ","))
			t.Field("commands", strings.Join(a.GetAllowedCommands(), ","))
			if cpu, memory, disk := load(a.GetSystemLoad()); cpu != "" {
				t.Field("load", fmt.Sprintf("cpu %s, memory %s, disk %s", cpu, memory, disk))
			}
			for _, d := range a.GetSystemLoad().GetDisks() {
				t.Field("file system", fmt.Sprintf("%s, %.0f%% of its space and %.0f%% of its inodes",
					d.GetMountPoint(), d.GetUsedPercent(), d.GetInodesUsedPercent()))
			}
			t.Field("services", services(a.GetServiceStates()))
			t.Field("enrolled", operator.Time(a.GetEnrolledAt()))
			t.Field("identity expires", operator.Time(a.GetCertificateExpiresAt()))
			t.Field("scripts", strings.Join(a.GetScripts(), ","))
			for _, d := range a.GetDatastores() {
				t.Field("datastore", datastore(d))
			}
			for _, site := range a.GetSites() {
				t.Field("site", fmt.Sprintf("%s (%s, %s)", site.GetDomain(), site.GetKind(), site.GetWebServer()))
			}
			for _, c := range a.GetCertificates() {
				t.Field("certificate", fmt.Sprintf("%s, until %s%s", c.GetName(), operator.Time(c.GetNotAfter()), operator.If(c.GetAutoRenew(), ", renews itself")))
			}
		})
	})
	cmd.Flags().BoolVar(&decommissioned, "include-decommissioned", false, "also find a decommissioned agent, by its ID")
	return cmd
}

func watchAgents() *cobra.Command {
	return operator.Command("watch [NAME]", "Print each heartbeat as it arrives", func(ctx context.Context, s *operator.Session, args []string) error {
		req := &apiv1.WatchStatusRequest{Name: strings.Join(args, "")}
		return operator.Stream(ctx, s, s.WatchStatus(ctx, req), func(status *apiv1.AgentStatus) string {
			cpu, memory, disk := load(status.GetSystemLoad())
			return strings.TrimSpace(fmt.Sprintf("%s  %s  cpu %s  mem %s  disk %s  %s",
				operator.Time(status.GetTime()), status.GetName(), cpu, memory, disk, services(status.GetServiceStates())))
		})
	})
}

func labelAgent() *cobra.Command {
	return operator.Command("label NAME K=V...", "Set an agent's labels; K- removes one", func(ctx context.Context, s *operator.Session, args []string) (err error) {
		req := &apiv1.LabelAgentRequest{Name: args[0]}
		var pairs []string
		for _, arg := range args[1:] {
			if key, remove := strings.CutSuffix(arg, "-"); remove && !strings.Contains(key, "=") {
				req.Remove = append(req.Remove, key)
			} else {
				pairs = append(pairs, arg)
			}
		}
		req.Set, err = operator.ParsePairs("label", pairs)
		if err != nil {
			return err
		}
		agent, err := s.Fleet.LabelAgent(ctx, req)
		if err != nil {
			return err
		}
		return s.Say(agent, "%s has %s", agent.GetName(), cmp.Or(operator.Pairs(agent.GetLabels()), "no labels"))
	})
}

func renameAgent() *cobra.Command {
	return operator.Command("rename NAME NEW_NAME", "Give an agent another name; its IDs, labels and history stay", func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := s.Fleet.RenameAgent(ctx, &apiv1.RenameAgentRequest{Name: args[0], NewName: args[1]})
		if err != nil {
			return err
		}
		return s.Say(agent, "%s is renamed to %s", args[0], agent.GetName())
	})
}

func approveAgent() *cobra.Command {
	return operator.Command("approve NAME", "Trust a pending agent, which connected without a credential", func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := s.Fleet.ApproveAgent(ctx, &apiv1.ApproveAgentRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return s.Say(agent, "%s is approved", agent.GetName())
	})
}

func revokeAgent() *cobra.Command {
	var reason string
	cmd := operator.Command("revoke NAME", "Revoke an agent permanently, and end its unfinished jobs or mark them unknown", func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := s.Fleet.RevokeAgent(ctx, &apiv1.RevokeAgentRequest{Name: args[0], Reason: reason})
		if err != nil {
			return err
		}
		return s.Say(agent, "%s is revoked", agent.GetName())
	})
	cmd.Flags().StringVar(&reason, "reason", "", "`TEXT` for the audit log")
	return cmd
}

func releaseAgent() *cobra.Command {
	return operator.Command("release NAME", "End an agent's quarantine, once its duplicate has been stopped", func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := s.Fleet.ReleaseAgent(ctx, &apiv1.ReleaseAgentRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return s.Say(agent, "%s is out of quarantine", agent.GetName())
	})
}

func decommissionAgent() *cobra.Command {
	return operator.Command("decommission NAME", "Revoke an agent, and take it out of the fleet", func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := s.Fleet.DecommissionAgent(ctx, &apiv1.DecommissionAgentRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return s.Say(agent, "%s is decommissioned", agent.GetName())
	})
}
