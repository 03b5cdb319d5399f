package server

import (
	"time"

	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// cost is what one call of a method may use. serve enforces it, for REST and the console too.
// Every call is charged to its API key: to the key's rate for the method, and to the key's share of
// its tenant's calls and bytes.
type cost struct {
	request requestCost
	// time is how long the whole call may last. Zero means for as long as its caller keeps reading.
	time time.Duration
	rate quota.Rate
	// slot is what the call holds once its request has been read.
	slot slot
	// changes says that a call which is cut short may have taken effect.
	changes bool
	// jobs says that the domain charges the tenant's enqueue rate for each job that the call causes.
	jobs bool
	// reserved calls are counted apart from the tenant's other calls, so those cannot keep them out.
	reserved bool
}

// requestCost is the size of a request, and how long it may take to arrive.
type requestCost struct {
	bytes int
	time  time.Duration
}

// slot names one of a tenant's semaphores.
type slot int

const (
	workSlot  slot = iota // one of CallsAtWork
	heavySlot             // one of HeavyCallsAtWork
	noSlot                // for a call that mostly waits
)

var (
	small = requestCost{SmallRequestBytes, SmallRequestTime}
	large = requestCost{wirelimit.RequestBytes, wirelimit.RequestTime}

	recordRate = quota.Rate{PerSecond: RecordCallsPerSecond, Burst: RecordCallsPerSecond}
	pageRate   = quota.Rate{PerSecond: PageCallsPerSecond, Burst: PageCallsPerSecond}
	heavyRate  = quota.Rate{PerSecond: HeavyCallsPerSecond, Burst: HeavyCallBurst}
	driftRate  = quota.Rate{PerSecond: DriftCallsPerSecond, Burst: HeavyCallBurst}
	storeRate  = quota.Rate{PerSecond: StoreCallsPerSecond, Burst: StoreCallBurst}
)

// The kinds of call.
var (
	lookup     = cost{request: small, time: CallTime, rate: recordRate}
	page       = cost{request: small, time: CallTime, rate: pageRate}
	wait       = cost{request: small, time: LongCallTime, rate: recordRate, slot: noSlot}
	watch      = cost{request: small, rate: recordRate, slot: noSlot}
	heavyRead  = cost{request: small, time: LongCallTime, rate: heavyRate, slot: heavySlot}
	preview    = cost{request: large, time: LongCallTime, rate: heavyRate, slot: heavySlot}
	previewJob = cost{request: large, time: CallTime, rate: pageRate}
	drift      = cost{request: small, time: LongCallTime, rate: driftRate, slot: heavySlot, jobs: true}
	fanOut     = cost{request: large, rate: recordRate, slot: noSlot, jobs: true}

	enqueue     = cost{request: large, time: CallTime, rate: recordRate, changes: true, jobs: true}
	startBatch  = cost{request: large, time: CallTime, rate: pageRate, changes: true, jobs: true}
	changeJob   = cost{request: small, time: CallTime, rate: recordRate, changes: true}
	change      = cost{request: small, time: CallTime, rate: pageRate, changes: true}
	upload      = cost{request: large, time: CallTime, rate: pageRate, changes: true}
	heavyChange = cost{request: small, time: LongCallTime, rate: heavyRate, slot: heavySlot, changes: true}

	findKey   = cost{request: small, time: CallTime, rate: pageRate, reserved: true}
	revokeKey = cost{request: small, time: CallTime, rate: pageRate, reserved: true, changes: true}

	wholeStore  = cost{request: small, rate: storeRate, slot: heavySlot}
	maintenance = cost{request: small, rate: storeRate, slot: heavySlot, changes: true}
)

// costs has a row for each method that needs a key. A method with no row is refused.
var costs = map[string]cost{
	apiv1.JobService_GetJob_FullMethodName:       lookup,
	apiv1.JobService_WaitJob_FullMethodName:      wait,
	apiv1.JobService_ListJobs_FullMethodName:     page,
	apiv1.JobService_WatchJob_FullMethodName:     watch,
	apiv1.JobService_GetJobOutput_FullMethodName: page,
	apiv1.JobService_ExplainJob_FullMethodName:   page,
	apiv1.JobService_PreviewJob_FullMethodName:   previewJob,
	apiv1.JobService_EnqueueJob_FullMethodName:   enqueue,
	apiv1.JobService_CancelJob_FullMethodName:    changeJob,
	apiv1.JobService_ResolveJob_FullMethodName:   changeJob,
	apiv1.JobService_ReleaseJob_FullMethodName:   changeJob,

	apiv1.BatchService_GetBatch_FullMethodName:         page,
	apiv1.BatchService_ListBatches_FullMethodName:      page,
	apiv1.BatchService_ListBatchTargets_FullMethodName: page,
	apiv1.BatchService_WatchBatch_FullMethodName:       watch,
	apiv1.BatchService_PreviewRetry_FullMethodName:     preview,
	apiv1.BatchService_PreviewBatch_FullMethodName:     preview,
	apiv1.BatchService_CreateBatch_FullMethodName:      startBatch,
	apiv1.BatchService_PauseBatch_FullMethodName:       change,
	apiv1.BatchService_ResumeBatch_FullMethodName:      change,
	apiv1.BatchService_CancelBatch_FullMethodName:      change,
	apiv1.BatchService_RetryBatch_FullMethodName:       startBatch,

	apiv1.QueryService_Query_FullMethodName: fanOut,

	apiv1.RolloutService_GetConfig_FullMethodName:            heavyRead,
	apiv1.RolloutService_ListConfigs_FullMethodName:          page,
	apiv1.RolloutService_DiffConfig_FullMethodName:           preview,
	apiv1.RolloutService_ListDrift_FullMethodName:            drift,
	apiv1.RolloutService_GetEffectiveConfig_FullMethodName:   heavyRead,
	apiv1.RolloutService_ListPackages_FullMethodName:         page,
	apiv1.RolloutService_GetRollout_FullMethodName:           page,
	apiv1.RolloutService_ListRollouts_FullMethodName:         page,
	apiv1.RolloutService_ListRolloutTargets_FullMethodName:   page,
	apiv1.RolloutService_ApplyConfig_FullMethodName:          upload,
	apiv1.RolloutService_RollBackConfig_FullMethodName:       change,
	apiv1.RolloutService_DeleteConfig_FullMethodName:         change,
	apiv1.RolloutService_UploadPackage_FullMethodName:        upload,
	apiv1.RolloutService_AddPackage_FullMethodName:           heavyChange,
	apiv1.RolloutService_AssignPackage_FullMethodName:        change,
	apiv1.RolloutService_DeletePackage_FullMethodName:        change,
	apiv1.RolloutService_DeletePackageVersion_FullMethodName: change,
	apiv1.RolloutService_PauseRollout_FullMethodName:         change,
	apiv1.RolloutService_ResumeRollout_FullMethodName:        change,
	apiv1.RolloutService_AbortRollout_FullMethodName:         change,

	apiv1.FleetService_ListAgents_FullMethodName:        page,
	apiv1.FleetService_GetAgent_FullMethodName:          lookup,
	apiv1.FleetService_GetAgentLoad_FullMethodName:      lookup,
	apiv1.FleetService_ListProblems_FullMethodName:      page,
	apiv1.FleetService_SummarizeFleet_FullMethodName:    page,
	apiv1.FleetService_WatchStatus_FullMethodName:       watch,
	apiv1.FleetService_ListCommands_FullMethodName:      lookup,
	apiv1.FleetService_RenameAgent_FullMethodName:       change,
	apiv1.FleetService_DismissProblem_FullMethodName:    change,
	apiv1.FleetService_LabelAgent_FullMethodName:        change,
	apiv1.FleetService_RevokeAgent_FullMethodName:       change,
	apiv1.FleetService_ReleaseAgent_FullMethodName:      change,
	apiv1.FleetService_ApproveAgent_FullMethodName:      change,
	apiv1.FleetService_DecommissionAgent_FullMethodName: change,

	apiv1.OpampService_GetOpampAgent_FullMethodName:            lookup,
	apiv1.OpampService_ListConnectionSettings_FullMethodName:   page,
	apiv1.OpampService_RotateOpampCertificate_FullMethodName:   change,
	apiv1.OpampService_SetConnectionSettings_FullMethodName:    upload,
	apiv1.OpampService_DeleteConnectionSettings_FullMethodName: change,

	apiv1.TokenService_CreateToken_FullMethodName: change,
	apiv1.TokenService_ListTokens_FullMethodName:  page,
	apiv1.TokenService_RevokeToken_FullMethodName: change,

	apiv1.EventService_ListEvents_FullMethodName:  page,
	apiv1.EventService_WatchEvents_FullMethodName: watch,

	apiv1.AccessService_WhoAmI_FullMethodName:              lookup,
	apiv1.AccessService_CreateKey_FullMethodName:           change,
	apiv1.AccessService_ListKeys_FullMethodName:            findKey,
	apiv1.AccessService_RevokeKey_FullMethodName:           revokeKey,
	apiv1.AccessService_IssueKeyCertificate_FullMethodName: change,
	apiv1.AccessService_CreateTenant_FullMethodName:        change,
	apiv1.AccessService_ListTenants_FullMethodName:         page,
	apiv1.AccessService_UpdateTenant_FullMethodName:        change,

	apiv1.AuditService_GetReceipt_FullMethodName:     heavyRead,
	apiv1.AuditService_ExportAudit_FullMethodName:    wholeStore,
	apiv1.AuditService_GetAuditStatus_FullMethodName: page,

	apiv1.WebhookService_CreateWebhook_FullMethodName: change,
	apiv1.WebhookService_ListWebhooks_FullMethodName:  page,
	apiv1.WebhookService_DeleteWebhook_FullMethodName: change,

	apiv1.AdminService_ListGateways_FullMethodName: page,
	apiv1.AdminService_Rotate_FullMethodName:       maintenance,
	apiv1.AdminService_Backup_FullMethodName:       wholeStore,
	apiv1.AdminService_CheckStore_FullMethodName:   wholeStore,
}
