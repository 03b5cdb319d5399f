package feature

import (
	"encoding/json"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// callersArgs lists, by command type, the args that a caller may give and that need a feature.
var callersArgs = map[string]struct {
	feature Feature
	names   []string
}{
	"SITE_CREATE": {SiteSettings, []string{
		"basic_auth", "deny", "headers", "hsts", "https_redirect", "max_body", "redirects", "suspended", "timeout_sec",
	}},
	"SSL_ISSUE": {CertificateOptions, []string{
		"dns_credentials", "eab_hmac_key", "eab_kid", "force", "keep_dns_credentials", "revoke_replaced",
	}},
	"SSL_APPLY": {CertificateOptions, []string{"allow_incomplete_chain"}},
}

// CheckArgs refuses an arg that an agent's facts show it to be too old for. The agent would refuse the job too, but it
// cannot name the remedy, and it takes a secret arg that it does not know for a forged order. An agent that has reported
// no facts yet passes.
func CheckArgs(commandType, argsJSON, agentName string, facts map[string]string) error {
	needs, ok := callersArgs[commandType]
	if !ok || len(facts) == 0 || needs.feature.In(facts) {
		return nil
	}
	var given map[string]json.RawMessage
	if err := json.Unmarshal([]byte(argsJSON), &given); err != nil {
		return fault.Field("args", "%w", err)
	}
	for _, name := range needs.names {
		if _, ok := given[name]; ok {
			return fault.Field(name, "the agent of %s is too old for this arg; upgrade the agent, or leave the arg out", agentName)
		}
	}
	return nil
}
