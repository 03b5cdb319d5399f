// Package remedy lets one error tell each kind of caller what to do next in its own terms.
//
// The domain gives an error a Reason and names no command or route. The edge that shows
// the error adds the remedy: the command line names a command, REST a route, and gRPC a method.
package remedy

import (
	"fmt"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Reason says why a request failed, more exactly than its code. Callers see it in the
// error's details, so a released reason is never renamed.
type Reason string

// The reasons that have a remedy.
const (
	NoSuchAgent              Reason = "no_such_agent"
	NoSuchBatch              Reason = "no_such_batch"
	NoSuchCommand            Reason = "no_such_command"
	NoSuchConfig             Reason = "no_such_config"
	NoSuchConnectionSettings Reason = "no_such_connection_settings"
	NoSuchJob                Reason = "no_such_job"
	NoSuchKey                Reason = "no_such_key"
	NoSuchPackage            Reason = "no_such_package"
	NoSuchRollout            Reason = "no_such_rollout"
	NoSuchTenant             Reason = "no_such_tenant"
	NoSuchToken              Reason = "no_such_token"
	NoSuchUpload             Reason = "no_such_upload"
	NoAgents                 Reason = "no_agents"
	NoMatchingAgent          Reason = "no_matching_agent"
	NoEarlierConfig          Reason = "no_earlier_config"
	AgentNotConnected        Reason = "agent_not_connected"
	AgentNotPending          Reason = "agent_not_pending"
	AgentNotOpAMP            Reason = "agent_not_opamp"
	CapabilityMissing        Reason = "capability_missing"
	BatchNotPaused           Reason = "batch_not_paused"
	CursorTooOld             Reason = "cursor_too_old"
	EnqueueUnconfirmed       Reason = "enqueue_unconfirmed"
	EventsMissing            Reason = "events_missing"
	JobNotEnded              Reason = "job_not_ended"
	JobTransient             Reason = "job_transient"
	LastOwnerKey             Reason = "last_owner_key"
	PackagesFull             Reason = "packages_full"
	RolloutOpen              Reason = "rollout_open"
	ServerIDInUse            Reason = "server_id_in_use"
)

// Action is the operation that helps after an error.
type Action struct {
	// Sentence is the remedy, with %s where the edge names the operation.
	Sentence string
	// Command is the operation on the command line, and Method is the same in the API.
	Command, Method string
}

// Actions holds the remedy for each reason. It must not be changed.
var Actions = map[Reason]Action{
	NoSuchAgent:              {"%s shows them", "agent list", "ListAgents"},
	NoSuchBatch:              {"%s shows them", "batch list", "ListBatches"},
	NoSuchCommand:            {"%s lists them", "commands", "ListCommands"},
	NoSuchConfig:             {"%s shows them", "config list", "ListConfigs"},
	NoSuchConnectionSettings: {"%s shows them", "opamp connections list", "ListConnectionSettings"},
	NoSuchJob:                {"%s shows them", "job list", "ListJobs"},
	NoSuchKey:                {"%s shows them", "key list", "ListKeys"},
	NoSuchPackage:            {"%s shows them", "package list", "ListPackages"},
	NoSuchRollout:            {"%s shows them", "rollout list", "ListRollouts"},
	NoSuchTenant:             {"%s shows them", "tenant list", "ListTenants"},
	NoSuchToken:              {"%s shows them", "token list", "ListTokens"},
	NoSuchUpload:             {"%s uploads one", "package add", "UploadPackage"},
	NoAgents:                 {"%s makes a token to enrol one", "token create", "CreateToken"},
	NoMatchingAgent:          {"%s shows their labels", "agent list", "ListAgents"},
	NoEarlierConfig:          {"%s removes it", "config delete", "DeleteConfig"},
	AgentNotConnected:        {"%s shows since when", "agent get", "GetAgent"},
	AgentNotPending:          {"%s shows which agents are waiting", "agent list", "ListAgents"},
	AgentNotOpAMP:            {"%s with the selector host/protocol=opamp shows the OpAMP agents", "agent list", "ListAgents"},
	CapabilityMissing:        {"%s shows the capabilities that it has", "agent get", "GetAgent"},
	BatchNotPaused:           {"%s runs what is left as a new batch", "batch retry", "RetryBatch"},
	CursorTooOld:             {"%s still has the dropped events", "audit export", "ExportAudit"},
	EnqueueUnconfirmed:       {"look for the job with %s before you repeat it", "job list", "ListJobs"},
	EventsMissing:            {"%s shows any gaps", "audit export", "ExportAudit"},
	JobNotEnded:              {"wait for it with %s", "job wait", "WaitJob"},
	JobTransient:             {"to get a receipt, run the same command with %s", "run", "EnqueueJob"},
	LastOwnerKey:             {"make another owner key first, with %s", "key create --owner", "CreateKey"},
	PackagesFull:             {"%s makes room", "package drop", "DeletePackageVersion"},
	RolloutOpen:              {"wait for it to end, or undo it with %s", "rollout abort", "AbortRollout"},
	ServerIDInUse:            {"if this is that host, reinstalled, make a token that replaces it with %s", "token create --replace", "CreateToken"},
}

// The keys in an error's details.
const (
	reasonDetail = "reason"
	remedyDetail = "remedy"
)

// Of returns e with this reason.
func (r Reason) Of(e *fault.Error) *fault.Error { return e.With(reasonDetail, string(r)) }

// Add ends an error's message with the remedy for its reason, in place of any that another
// edge has added. name gives this edge's name for the operation. An error whose reason has
// no remedy is returned as it is.
func Add(err error, name func(Action) string) error {
	if err == nil {
		return nil
	}
	e := fault.From(err)
	action, ok := Actions[Reason(e.Details[reasonDetail])]
	if !ok {
		return err
	}
	remedy := fmt.Sprintf(action.Sentence, name(action))
	if earlier := "; " + e.Details[remedyDetail]; earlier != "; " && strings.Contains(e.Message, earlier) {
		e.Message = strings.Replace(e.Message, earlier, "; "+remedy, 1)
	} else {
		e.Message += "; " + remedy
	}
	return e.With(remedyDetail, remedy)
}

// ForCLI adds the remedy for a person who has the command line.
func ForCLI(err error) error {
	return Add(err, func(a Action) string { return "`yakgate " + a.Command + "`" })
}

// ForGRPC adds the remedy for a caller of the gRPC API.
func ForGRPC(err error) error { return Add(err, func(a Action) string { return a.Method }) }
