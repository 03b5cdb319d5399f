package ui

import "strings"

// advice replaces the next steps that the gateway's messages give to a caller of the API with the console's own.
// Such messages are stored with jobs, so the phrases of earlier releases must stay in the list.
var advice = strings.NewReplacer(
	"enqueue it again under a new key", "press “Run again” on the job's page",
	"enqueue it again with the same idempotency key", "press “Run it” again, which cannot start it twice",
	"enqueue a job for it", "run a command on it",
	"look at the host and resolve the job", "look at the host and press “Resolve” on the job's page",
	"look at the host, and resolve the job again", "look at the host, and press “Resolve” on the job's page",
	"include_skipped adds", "“Also those that were skipped or cancelled” adds",
	"include_unknown adds", "“Also those whose outcome is unknown” adds",
	"release or cancel the job", "press “Let it run” or “Cancel” on the job's page",
	"stop the copy and release the agent", "stop the copy, and press “Release” on the agent's page",
	"wait for it, or cancel it", "wait for it, or press “Halt” on its page",
	"start again without a cursor", "start again from the first page",
)

// message returns one of the gateway's messages as the console shows it.
func message(text string) string { return plain(advice.Replace(text)) }
