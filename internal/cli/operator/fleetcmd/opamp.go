package fleetcmd

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/rollout/document"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// OpAMP returns `yakgate opamp`.
func OpAMP() *cobra.Command {
	named := []*cobra.Command{opampStatus(), opampRotate()}
	for _, cmd := range named {
		cmd.ValidArgsFunction = operator.CompleteAgent
	}
	connections := cli.Group("connections", "Choose the connection settings that OpAMP agents are offered", setConnections(), listConnections(), deleteConnections())
	return cli.Group("opamp", "Manage the status, certificates and connection settings of OpAMP agents", append(named, connections)...)
}

func opamp(s *operator.Session) apiv1.OpampServiceClient {
	return apiv1.NewOpampServiceClient(s.Conn())
}

func opampStatus() *cobra.Command {
	return operator.Command("status NAME", "Print all that an agent has reported, as JSON", func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := opamp(s).GetOpampAgent(ctx, &apiv1.GetOpampAgentRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return s.PrintJSON(agent)
	})
}

func opampRotate() *cobra.Command {
	return operator.Command("rotate NAME", "Offer an agent a new client certificate", func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := opamp(s).RotateOpampCertificate(ctx, &apiv1.RotateOpampCertificateRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return s.Say(agent, "%s is offered a new certificate; the old one works until it uses that", agent.GetName())
	})
}

func setConnections() *cobra.Command {
	var req apiv1.SetConnectionSettingsRequest
	cmd := operator.Command("set NAME FILE", "Create or replace a set of connection settings, from a YAML or JSON file", func(ctx context.Context, s *operator.Session, args []string) (err error) {
		if !cli.ExactlyOne(req.GetSelector() != "", req.GetAll()) {
			return cli.Usage("choose the agents, with either -l SELECTOR or --all")
		}
		req.Name = args[0]
		req.Destinations, err = readDestinations(args[1])
		if err != nil {
			return err
		}
		set, err := opamp(s).SetConnectionSettings(ctx, &req)
		if err != nil {
			return err
		}
		return s.Say(set, "%s offers %s", set.GetName(), destinations(set))
	})
	cmd.Flags().VarP(config.Selector(&req.Selector), "selector", "l", "offer it to the agents that match this `SELECTOR`")
	cmd.Flags().BoolVar(&req.All, "all", false, "offer it to every OpAMP agent")
	return cmd
}

func readDestinations(path string) (*apiv1.Destinations, error) {
	text, err := textfile.Read(path, wirelimit.ConnectionSettingsBytes)
	if err != nil {
		return nil, err
	}
	text, err = document.Check(string(text), document.YAML, true)
	if err == nil {
		text, err = document.ToJSON(text)
	}
	d := new(apiv1.Destinations)
	if err == nil {
		err = protojson.Unmarshal(text, d)
	}
	if err != nil {
		problem := err.Error()
		if _, after, converted := strings.Cut(problem, "): "); converted && strings.HasPrefix(problem, "proto") {
			problem = after // drop the position, which refers to JSON that the user never saw
		}
		return nil, fault.New(fault.InvalidArgs, "%s: %s; docs/adapters/opamp.md shows the fields", path, problem)
	}
	return d, nil
}

func destinations(set *apiv1.ConnectionSettings) string {
	d := set.GetDestinations()
	names := slices.Sorted(maps.Keys(d.GetOtherConnections()))
	for name, to := range map[string]*apiv1.Destination{"opamp": d.GetOpamp(), "own_metrics": d.GetOwnMetrics(), "own_traces": d.GetOwnTraces(), "own_logs": d.GetOwnLogs()} {
		if to != nil {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return strings.Join(names, ", ")
}

func listConnections() *cobra.Command {
	return operator.Command("list", "List the sets of connection settings, without their secrets", func(ctx context.Context, s *operator.Session, _ []string) error {
		all, err := opamp(s).ListConnectionSettings(ctx, &apiv1.ListConnectionSettingsRequest{})
		if err != nil {
			return err
		}
		return operator.List(s, "settings", operator.Each(all.GetSettings()), []string{"NAME", "SELECTOR", "DESTINATIONS", "SET"}, func(set *apiv1.ConnectionSettings) []string {
			return []string{set.GetName(), set.GetSelector(), destinations(set), operator.Relative(set.GetSetAt())}
		})
	})
}

func deleteConnections() *cobra.Command {
	return operator.Command("delete NAME", "Stop offering a set of connection settings; agents keep what they have", func(ctx context.Context, s *operator.Session, args []string) error {
		set, err := opamp(s).DeleteConnectionSettings(ctx, &apiv1.DeleteConnectionSettingsRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return s.Say(set, "%s is deleted", set.GetName())
	})
}
