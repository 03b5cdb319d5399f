package fleetcmd

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func listProblems() *cobra.Command {
	const short = "List what is wrong on the servers: stopped services, full disks and failing renewals"
	var req apiv1.ListProblemsRequest
	cmd := operator.Command("problems", short, func(ctx context.Context, s *operator.Session, _ []string) error {
		var problems []*apiv1.Problem
		for p, err := range client.All(ctx, s.Fleet.ListProblems, &req, (*apiv1.ListProblemsResponse).GetProblems) {
			if err != nil {
				return err
			}
			problems = append(problems, p)
		}
		slices.SortStableFunc(problems, func(a, b *apiv1.Problem) int {
			return strings.Compare(a.GetServerName(), b.GetServerName())
		})
		headings := []string{"SERVER", "KIND", "SUBJECT", "SINCE", "PROBLEM"}
		return operator.List(s, "problems", operator.Each(problems), headings, func(p *apiv1.Problem) []string {
			return []string{
				p.GetServerName(), operator.Word(p.GetKind()), p.GetSubject(), operator.Relative(p.GetSince()), p.GetMessage(),
			}
		})
	})
	cmd.Flags().VarP(config.Filter(&req.Selector), "selector", "l", "only the problems of agents that match this `SELECTOR`")
	return cmd
}

func dismissProblem() *cobra.Command {
	const short = "Clear the problem of a service that was stopped on purpose"
	return operator.Command("dismiss NAME SERVICE", short, func(ctx context.Context, s *operator.Session, args []string) error {
		agent, err := s.Fleet.DismissProblem(ctx, &apiv1.DismissProblemRequest{Name: args[0], Subject: args[1]})
		if err != nil {
			return err
		}
		return s.Say(agent, "%s on %s counts as stopped on purpose until it runs again", args[1], agent.GetName())
	})
}

// briefProblems describes an agent's problems in one cell of a table.
func briefProblems(a *apiv1.Agent) string {
	const shown = 3
	words := map[apiv1.ProblemKind]string{
		apiv1.ProblemKind_PROBLEM_KIND_SERVICE_DOWN:    "down",
		apiv1.ProblemKind_PROBLEM_KIND_DISK_FULL:       "full",
		apiv1.ProblemKind_PROBLEM_KIND_RENEWAL_FAILING: "not renewed",
	}
	var texts []string
	for i, p := range a.GetProblems() {
		if i == shown {
			texts = append(texts, fmt.Sprintf("%d more", len(a.GetProblems())-shown))
			break
		}
		texts = append(texts, p.GetSubject()+" "+cmp.Or(words[p.GetKind()], "in trouble"))
	}
	return strings.Join(texts, ", ")
}
