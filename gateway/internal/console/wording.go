package console

import (
	"regexp"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
)

// remedies is the next step after an error, in the console's own words. A reason that is not listed gets none,
// because the console has no page for its remedy.
var remedies = map[remedy.Reason]string{
	remedy.NoSuchAgent:        "“Fleet” shows them",
	remedy.NoSuchBatch:        "“Batches” shows them",
	remedy.NoSuchCommand:      "“Run” lists them",
	remedy.NoSuchConfig:       "“Roll-outs” shows what has been rolled out",
	remedy.NoSuchJob:          "“Jobs” shows them",
	remedy.NoSuchPackage:      "“Roll-outs” shows what has been rolled out",
	remedy.NoSuchRollout:      "“Roll-outs” shows them",
	remedy.NoSuchToken:        "“Tokens” shows them",
	remedy.NoAgents:           "press “Make a token” under “Tokens” to enrol one",
	remedy.NoMatchingAgent:    "“Fleet” shows their labels",
	remedy.AgentNotConnected:  "its page shows since when",
	remedy.AgentNotPending:    "“Fleet” shows which agents are waiting",
	remedy.CapabilityMissing:  "the agent's page shows the capabilities that it has",
	remedy.BatchNotPaused:     "“Retry” runs what is left as a new batch",
	remedy.EnqueueUnconfirmed: "look for the job under “Jobs” before you repeat it",
	remedy.JobNotEnded:        "its page offers the receipt once it has",
	remedy.JobTransient:       "to get a receipt, start the same command under “Run”",
	remedy.RolloutOpen:        "wait for it to end, or press “Roll back” on its page",
}

// labels has the label of each input, by the names that the API and the console's forms have for it.
var labels = map[string]string{
	"timeout_sec": "Timeout", "timeout": "Timeout", "expires_sec": "Expiry", "expires": "Expiry", "lane": "Lane",
	"canary": "Canary", "max_parallel": "Wave size", "max_failures": "Budget", "soak_sec": "Soak", "soak": "Soak",
	"server_id": "One agent", "to": "One agent", "servers": "Those named", "sql": "SQL", "new_name": "New name",
	"uses": "Servers", "ttl": "Lasts", "hours": "Lasts", "labels": "Labels", "reason": "Why",
	"job_id": "Job ID", "actor": "Actor", "types": "Event",
}

// argDetail marks an error about one of a command's args. The form labels an arg with its own name, which may
// also be the name of a field of the API.
const argDetail = "arg"

var (
	// fieldPrefix matches the start of an error about a field, which may be inside another, as in "batch.soak_sec: ".
	fieldPrefix = regexp.MustCompile(`^(?:[a-z_]+\.)*([a-z_]+): `)
	// methodPrefix matches the start of the API's refusal of a method.
	methodPrefix = regexp.MustCompile(`^[A-Z][a-z]+[A-Za-z]* needs (a key|an owner key)`)
)

// withFilterError is withError for a list that is filtered by agent. Its rows show the names of decommissioned
// agents, which the filter does not know.
func withFilterError(page view, err error) (view, error) {
	shown, fatal := withError(page, err)
	if err != nil && remedy.Reason(fault.FromStatus(err).Details["reason"]) == remedy.NoSuchAgent {
		page.base().Problem += ". A decommissioned agent is found only by its ID: " +
			"its name in a list of jobs links to its page, which has the ID"
	}
	return shown, fatal
}

// forConsole converts an error from the API, so that it names the console's pages, buttons and labels.
func forConsole(err error) *fault.Error {
	e := fault.From(fault.FromStatus(err))
	if forGRPC := e.Details["remedy"]; forGRPC != "" {
		e.Message = strings.Replace(e.Message, "; "+forGRPC, "", 1)
	}
	if next := remedies[remedy.Reason(e.Details["reason"])]; next != "" {
		e.Message += "; " + next
	}
	e.Message = methodPrefix.ReplaceAllString(e.Message, "this needs $1")
	match := fieldPrefix.FindStringSubmatch(e.Message)
	switch {
	case match == nil, e.Details[argDetail] != "":
	case match[1] == "page_token", match[1] == "cursor":
		e.Message = "this link to a later page is damaged or out of date; start again from the first page"
	case labels[match[1]] != "":
		e.Message = labels[match[1]] + ": " + strings.TrimPrefix(e.Message, match[0])
	}
	return e
}
