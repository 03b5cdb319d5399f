package fleetcmd

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Commands returns `yakgate commands`.
func Commands() *cobra.Command {
	var req apiv1.ListCommandsRequest
	cmd := operator.Command("commands [TYPE]", "List the commands that agents run, or show the args of one", func(ctx context.Context, s *operator.Session, args []string) error {
		if len(args) == 1 && args[0] != "list" {
			spec, err := s.Spec(ctx, req.GetName(), operator.CommandType(args[0]))
			if err != nil {
				return err
			}
			return showCommand(s, spec.Proto())
		}
		specs := client.All(ctx, s.Fleet.ListCommands, &req, (*apiv1.ListCommandsResponse).GetCommands)
		return operator.List(s, "commands", specs, []string{"TYPE", "KIND", "NEEDS", "DESCRIPTION"}, func(spec *agentv1.CommandSpec) []string {
			return []string{spec.GetType(), kind(spec), strings.Join(spec.GetCapabilities(), ","), spec.GetDescription()}
		})
	})
	cmd.Flags().StringVar(&req.Name, "agent", "", "only the commands that the agent with this `NAME` allows, including its custom ones")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("agent", operator.CompleteAgent))
	return cmd
}

func kind(spec *agentv1.CommandSpec) string {
	switch {
	case spec.GetReadOnly():
		return "read-only"
	case spec.GetConvergent():
		return "convergent"
	}
	return "changing"
}

func showCommand(s *operator.Session, spec *agentv1.CommandSpec) error {
	err := s.Show(spec, func(t term.Table) {
		t.Field("type", spec.GetType())
		t.Field("description", spec.GetDescription())
		t.Field("kind", kind(spec))
		t.Field("needs", strings.Join(spec.GetCapabilities(), ","))
	})
	var schema bytes.Buffer
	if err == nil && !s.JSON && json.Indent(&schema, []byte(spec.GetSchemaJson()), "", "  ") == nil {
		_, err = fmt.Fprintf(s.Out, "args, as a JSON Schema (\"writeOnly\" marks a secret):\n%s\n", term.Text(strings.TrimSpace(schema.String())))
	}
	return err
}
