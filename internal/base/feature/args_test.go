package feature

import (
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestAnArgIsRefusedOnlyForAnAgentThatIsKnownToBeTooOld(t *testing.T) {
	current, old := new(agentv1.Host), map[string]string{"os": "linux"}
	Describe(current)
	for commandType, needs := range callersArgs {
		for _, name := range needs.names {
			args := `{"domain": "a.test", "` + name + `": false}`
			err := CheckArgs(commandType, args, "web1", old)
			if !fault.Is(err, fault.InvalidArgs) || !strings.HasPrefix(err.Error(), name+": the agent of web1 is too old") {
				t.Errorf("%s with %s: %v", commandType, name, err)
			}
			if CheckArgs(commandType, args, "web1", current.GetFacts()) != nil || CheckArgs(commandType, args, "web1", nil) != nil {
				t.Errorf("%s is refused for a current agent, or one that has not reported", name)
			}
		}
		if err := CheckArgs(commandType, `{"domain": "force"}`, "web1", old); err != nil {
			t.Errorf("%s with its old args: %v", commandType, err)
		}
	}
}
