// Package feature names the args of built-in commands that only newer agents take. An agent refuses an arg that it
// does not know, so the gateway looks for the feature in the agent's facts before it adds one on a caller's behalf,
// or accepts one from a caller.
package feature

import (
	"slices"
	"strings"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// fact is the name of the fact that lists an agent's features. They are not capabilities, because an agent's operator
// may limit those to a list.
const fact = "features"

// Feature is a set of args that an agent takes.
type Feature string

const (
	// QueryShellOptions is the args skip_blank_lines and env_json of QUERY.
	QueryShellOptions Feature = "query-shell-options"
	// ActionArgsJSON is the arg args_json of DATASTORE_ACTION.
	ActionArgsJSON Feature = "action-args-json"
	// SiteSettings is the args of SITE_CREATE that v0.1.0 lacks, such as https_redirect.
	SiteSettings Feature = "site-settings"
	// CertificateOptions is the args of SSL_ISSUE and SSL_APPLY that v0.1.0 lacks, such as force.
	CertificateOptions Feature = "certificate-options"
)

// Describe adds the features of this build's commands to a host's facts.
func Describe(host *agentv1.Host) {
	if host.Facts == nil {
		host.Facts = map[string]string{}
	}
	host.Facts[fact] = string(ActionArgsJSON + "," + CertificateOptions + "," + QueryShellOptions + "," + SiteSettings)
}

// In reports whether an agent's facts list the feature.
func (f Feature) In(facts map[string]string) bool {
	return slices.Contains(strings.Split(facts[fact], ","), string(f))
}
