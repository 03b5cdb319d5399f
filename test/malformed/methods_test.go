package malformed

import (
	"cmp"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
)

const apiPackage = "yakgate.api.v1"

// methodsOf lists every method of some proto packages, in a fixed order.
func methodsOf(packages ...protoreflect.FullName) (all []protoreflect.MethodDescriptor) {
	for _, name := range packages {
		protoregistry.GlobalFiles.RangeFilesByPackage(name, func(file protoreflect.FileDescriptor) bool {
			for i := range file.Services().Len() {
				methods := file.Services().Get(i).Methods()
				for j := range methods.Len() {
					all = append(all, methods.Get(j))
				}
			}
			return true
		})
	}
	slices.SortFunc(all, func(a, b protoreflect.MethodDescriptor) int { return cmp.Compare(a.FullName(), b.FullName()) })
	return all
}

// staysOpen reports whether a method may rightly give no answer for minutes.
func staysOpen(m protoreflect.MethodDescriptor) bool {
	return strings.HasPrefix(string(m.Name()), "Watch") || strings.HasPrefix(string(m.Name()), "Wait")
}

// examples has a sensible request in text format for each method, from which the fuzzer starts. A method that is
// not listed starts from the empty request.
var examples = map[protoreflect.Name]string{
	"CreateTenant": `name: "third" enqueue_rate: 5`,
	"UpdateTenant": `name: "other" max_waiting: 5`,
	"CreateKey":    `name: "ci" role: ROLE_ENQUEUER command_types: "PING" selector: "env=prod" ttl { seconds: 60 }`,
	"RevokeKey":    `id: "$key"`,
	"CreateToken":  `uses: 2 labels { key: "env" value: "prod" } ttl { seconds: 60 }`,
	"RevokeToken":  `id: "$token"`,

	"ListAgents":        `selector: "env=prod" states: AGENT_STATE_ONLINE page_size: 1`,
	"GetAgent":          `name: "web-1"`,
	"GetAgentLoad":      `name: "web-1"`,
	"SummarizeFleet":    `group_by: "env"`,
	"WatchStatus":       `name: "web-1"`,
	"LabelAgent":        `name: "spare" set { key: "rack" value: "4" } remove: "env"`,
	"RevokeAgent":       `name: "spare" reason: "stolen"`,
	"ReleaseAgent":      `name: "spare"`,
	"ApproveAgent":      `name: "collector@host"`,
	"DecommissionAgent": `name: "spare"`,
	"ListCommands":      `name: "web-1"`,

	"EnqueueJob": `server_id: "web-1" type: "SITE_CREATE" args_json: '{"domain": "a.invalid"}' lane: "a"
		metadata { key: "a" value: "b" }`,
	"GetJob":       `id: "$job"`,
	"WaitJob":      `id: "$job" timeout { seconds: 1 }`,
	"ListJobs":     `page_size: 1 page_token: "$page"`,
	"WatchJob":     `id: "$job"`,
	"GetJobOutput": `id: "$job"`,
	"CancelJob":    `id: "$queued" reason: "late"`,
	"ResolveJob":   `id: "$queued" state: JOB_STATE_FAILED`,
	"ReleaseJob":   `id: "$queued"`,
	"ExplainJob":   `id: "$queued"`,
	"GetReceipt":   `id: "$job"`,
	"Query":        `sql: "SELECT 1" selector: "env=prod"`,
	"ListEvents":   `page_size: 5 filter { job_id: "$job" }`,
	"WatchEvents":  `cursor: "$cursor"`,

	"CreateBatch":      `selector: "env=prod" type: "PING" canary: "1" max_parallel: "50%" max_failures: "1"`,
	"PreviewBatch":     `batch { all: true type: "PING" }`,
	"GetBatch":         `id: "$batch"`,
	"ListBatchTargets": `id: "$batch"`,
	"WatchBatch":       `id: "$batch"`,
	"PauseBatch":       `id: "$batch"`,
	"ResumeBatch":      `id: "$batch"`,
	"CancelBatch":      `id: "$batch"`,
	"RetryBatch":       `id: "$batch" include_skipped: true`,

	"ApplyConfig":          `name: "logs" kind: "pipeline" content: "a: [1, {b: c}]" all: true plan { soak_sec: 0 }`,
	"GetConfig":            `name: "app" version: "1"`,
	"DiffConfig":           `name: "collector" content: "level: debug"`,
	"ListDrift":            `name: "collector"`,
	"GetEffectiveConfig":   `name: "collector@host"`,
	"RollBackConfig":       `name: "logs" version: "1"`,
	"DeleteConfig":         `name: "logs"`,
	"UploadPackage":        `sha256: "$sha256" size: 24 data: "the content of a package"`,
	"AddPackage":           `name: "plugin" version: "2" sha256: "$sha256"`,
	"AssignPackage":        `name: "plugin" version: "2" all: true`,
	"DeletePackage":        `name: "plugin"`,
	"DeletePackageVersion": `name: "plugin" version: "2"`,
	"GetRollout":           `id: "$rollout"`,
	"ListRolloutTargets":   `id: "$rollout"`,
	"PauseRollout":         `id: "$rollout"`,
	"ResumeRollout":        `id: "$rollout"`,
	"AbortRollout":         `id: "$rollout"`,

	"GetOpampAgent":            `name: "collector@host"`,
	"RotateOpampCertificate":   `name: "collector@host"`,
	"SetConnectionSettings":    `name: "own" all: true destinations { own_logs { endpoint: "https://host.invalid/" } }`,
	"DeleteConnectionSettings": `name: "own"`,

	"CreateWebhook": `url: "https://host.invalid/hook"`,
	"DeleteWebhook": `id: "$job"`,

	"Enroll":               `token: "$enrolment" name: "new" identity_key: "` + strings.Repeat("k", 32) + `" csr: "c"`,
	"Renew":                `certificate: "c" csr: "c" proof { timestamp: "2030-01-01T00:00:00Z" }`,
	"ServerReflectionInfo": `file_containing_symbol: "yakgate.api.v1.JobService"`,
}

// noSuchEvent is added to the types of every request to create a webhook. The gateway therefore checks the URL,
// and then refuses the request, so it never has a webhook to deliver.
const noSuchEvent = "no such event"
