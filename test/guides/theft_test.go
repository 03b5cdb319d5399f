package guides

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestTheRunbookForATheftLocksTheThiefOut(t *testing.T) {
	t.Parallel()
	g, dir := harness.Start(t), t.TempDir()
	stolen := expect.Must(client.LoadProfile(g.Profile)).APIKey
	stolenID := expect.Must(g.Client.Access.WhoAmI(g.Context(), &apiv1.WhoAmIRequest{})).GetKey().GetId()
	backdoor := strings.TrimSpace(g.CLI("key", "create", "backdoor", "--owner").Stdout)
	g.As(backdoor).Agent("intruder")
	expect.OK(os.WriteFile(filepath.Join(dir, "earlier.jsonl"), []byte(g.CLI("audit", "export", "--out", "-").Stdout), 0o600))

	follow(t, "docs/trust/theft.md", dir, builtPrograms(t), "YAKGATE_PROFILE="+g.Profile, "STOLEN="+stolenID, "AGENT=intruder")

	for _, key := range []string{stolen, backdoor} {
		_, err := g.As(key).Client.Access.WhoAmI(g.Context(), &apiv1.WhoAmIRequest{})
		expect.Fault(t, err, fault.Unauthorized, "was revoked")
	}
	owner := g.As(expect.Must(client.LoadProfile(filepath.Join(dir, "recovery.json"))).APIKey)
	owner.AwaitAgent("intruder", func(a *apiv1.Agent) bool { return a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED })
	for _, token := range expect.Must(owner.Client.Tokens.ListTokens(g.Context(), &apiv1.ListTokensRequest{})).GetTokens() {
		if token.GetState() != apiv1.TokenState_TOKEN_STATE_REVOKED {
			t.Errorf("the thief's token is %v", token)
		}
	}
}
