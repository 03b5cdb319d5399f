package upgrade

import (
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAnArgThatTheOldAgentLacksIsRefusedForThatAgentAlone(t *testing.T) {
	t.Parallel()
	old, current := versions(t)
	g := harness.Start(t, current.yakgate)
	// The agents stop once they have reported their facts. They must not run these jobs, which would change this
	// machine's web server and ask a public CA.
	g.Agent("old", old.agent).Stop()
	g.Agent("new", current.agent).Stop()
	enqueue := func(server, commandType, args string) error {
		request := &apiv1.EnqueueJobRequest{ServerId: server, Type: commandType, ArgsJson: args}
		return expect.Err(g.Client.Enqueue(g.Context(), request))
	}
	const issue, site = `{"domains": ["a.test"]`, `{"domain": "a.test"`
	for _, c := range []struct{ commandType, oldArgs, newArgs, refused string }{
		{"SSL_ISSUE", issue, `"force": true`, "force"},
		{"SSL_ISSUE", issue, `"dns_credentials": {"TOKEN": "of the provider"}`, "dns_credentials"},
		{"SSL_ISSUE", issue, `"eab_kid": "kid", "eab_hmac_key": "a2V5"`, "eab_hmac_key"},
		{"SSL_APPLY", site + `, "artifact": "a"`, `"allow_incomplete_chain": true`, "allow_incomplete_chain"},
		{"SITE_CREATE", site, `"max_body": 1048576`, "max_body"},
	} {
		args := c.oldArgs + ", " + c.newArgs + "}"
		expect.Fault(t, enqueue("old", c.commandType, args), fault.InvalidArgs, c.refused+": the agent of old is too old")
		check(t, enqueue("old", c.commandType, c.oldArgs+"}"))
		check(t, enqueue("new", c.commandType, args))
	}
}
