package server

import (
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// permission says who may call a method.
type permission struct {
	// role is the lowest role that may call it.
	role apiv1.Role
	// owner requires an owner key as well.
	owner bool
	// public methods need no key.
	public bool
}

var (
	anyone   = permission{public: true}
	viewer   = permission{role: apiv1.Role_ROLE_VIEWER}
	enqueuer = permission{role: apiv1.Role_ROLE_ENQUEUER}
	operator = permission{role: apiv1.Role_ROLE_OPERATOR}
	admin    = permission{role: apiv1.Role_ROLE_ADMIN}
	owner    = permission{role: apiv1.Role_ROLE_ADMIN, owner: true}
)

var permissions = map[string]permission{
	"/grpc.health.v1.Health/Check":                                   anyone,
	"/grpc.health.v1.Health/List":                                    anyone,
	"/grpc.health.v1.Health/Watch":                                   anyone,
	"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo":      anyone,
	"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": anyone,

	apiv1.JobService_GetJob_FullMethodName:       viewer,
	apiv1.JobService_WaitJob_FullMethodName:      viewer,
	apiv1.JobService_ListJobs_FullMethodName:     viewer,
	apiv1.JobService_WatchJob_FullMethodName:     viewer,
	apiv1.JobService_GetJobOutput_FullMethodName: viewer,
	apiv1.JobService_ExplainJob_FullMethodName:   viewer,
	apiv1.JobService_PreviewJob_FullMethodName:   enqueuer,
	apiv1.JobService_EnqueueJob_FullMethodName:   enqueuer,
	apiv1.JobService_CancelJob_FullMethodName:    enqueuer,
	apiv1.JobService_ResolveJob_FullMethodName:   operator,
	apiv1.JobService_ReleaseJob_FullMethodName:   operator,

	apiv1.BatchService_GetBatch_FullMethodName:         viewer,
	apiv1.BatchService_ListBatches_FullMethodName:      viewer,
	apiv1.BatchService_ListBatchTargets_FullMethodName: viewer,
	apiv1.BatchService_WatchBatch_FullMethodName:       viewer,
	apiv1.BatchService_PreviewRetry_FullMethodName:     enqueuer,
	apiv1.BatchService_PreviewBatch_FullMethodName:     enqueuer,
	apiv1.BatchService_CreateBatch_FullMethodName:      enqueuer,
	apiv1.BatchService_PauseBatch_FullMethodName:       enqueuer,
	apiv1.BatchService_ResumeBatch_FullMethodName:      enqueuer,
	apiv1.BatchService_CancelBatch_FullMethodName:      enqueuer,
	apiv1.BatchService_RetryBatch_FullMethodName:       enqueuer,

	apiv1.QueryService_Query_FullMethodName: enqueuer,

	apiv1.RolloutService_GetConfig_FullMethodName:            viewer,
	apiv1.RolloutService_ListConfigs_FullMethodName:          viewer,
	apiv1.RolloutService_DiffConfig_FullMethodName:           viewer,
	apiv1.RolloutService_ListDrift_FullMethodName:            viewer,
	apiv1.RolloutService_GetEffectiveConfig_FullMethodName:   viewer,
	apiv1.RolloutService_ListPackages_FullMethodName:         viewer,
	apiv1.RolloutService_GetRollout_FullMethodName:           viewer,
	apiv1.RolloutService_ListRollouts_FullMethodName:         viewer,
	apiv1.RolloutService_ListRolloutTargets_FullMethodName:   viewer,
	apiv1.RolloutService_ApplyConfig_FullMethodName:          operator,
	apiv1.RolloutService_RollBackConfig_FullMethodName:       operator,
	apiv1.RolloutService_DeleteConfig_FullMethodName:         operator,
	apiv1.RolloutService_UploadPackage_FullMethodName:        operator,
	apiv1.RolloutService_AddPackage_FullMethodName:           operator,
	apiv1.RolloutService_AssignPackage_FullMethodName:        operator,
	apiv1.RolloutService_DeletePackage_FullMethodName:        operator,
	apiv1.RolloutService_DeletePackageVersion_FullMethodName: operator,
	apiv1.RolloutService_PauseRollout_FullMethodName:         operator,
	apiv1.RolloutService_ResumeRollout_FullMethodName:        operator,
	apiv1.RolloutService_AbortRollout_FullMethodName:         operator,

	apiv1.FleetService_ListAgents_FullMethodName:        viewer,
	apiv1.FleetService_GetAgent_FullMethodName:          viewer,
	apiv1.FleetService_GetAgentLoad_FullMethodName:      viewer,
	apiv1.FleetService_ListProblems_FullMethodName:      viewer,
	apiv1.FleetService_SummarizeFleet_FullMethodName:    viewer,
	apiv1.FleetService_WatchStatus_FullMethodName:       viewer,
	apiv1.FleetService_ListCommands_FullMethodName:      viewer,
	apiv1.FleetService_DismissProblem_FullMethodName:    operator,
	apiv1.FleetService_RenameAgent_FullMethodName:       operator,
	apiv1.FleetService_LabelAgent_FullMethodName:        operator,
	apiv1.FleetService_RevokeAgent_FullMethodName:       operator,
	apiv1.FleetService_ReleaseAgent_FullMethodName:      operator,
	apiv1.FleetService_ApproveAgent_FullMethodName:      operator,
	apiv1.FleetService_DecommissionAgent_FullMethodName: operator,

	apiv1.OpampService_GetOpampAgent_FullMethodName:            viewer,
	apiv1.OpampService_ListConnectionSettings_FullMethodName:   viewer,
	apiv1.OpampService_RotateOpampCertificate_FullMethodName:   operator,
	apiv1.OpampService_SetConnectionSettings_FullMethodName:    operator,
	apiv1.OpampService_DeleteConnectionSettings_FullMethodName: operator,

	apiv1.TokenService_CreateToken_FullMethodName: operator,
	apiv1.TokenService_ListTokens_FullMethodName:  operator,
	apiv1.TokenService_RevokeToken_FullMethodName: operator,

	apiv1.EventService_ListEvents_FullMethodName:  viewer,
	apiv1.EventService_WatchEvents_FullMethodName: viewer,

	apiv1.AccessService_WhoAmI_FullMethodName:              viewer,
	apiv1.AccessService_IssueKeyCertificate_FullMethodName: viewer,
	apiv1.AccessService_CreateKey_FullMethodName:           admin,
	apiv1.AccessService_ListKeys_FullMethodName:            admin,
	apiv1.AccessService_RevokeKey_FullMethodName:           admin,
	apiv1.AccessService_CreateTenant_FullMethodName:        owner,
	apiv1.AccessService_ListTenants_FullMethodName:         owner,
	apiv1.AccessService_UpdateTenant_FullMethodName:        owner,

	apiv1.AuditService_GetReceipt_FullMethodName:     viewer,
	apiv1.AuditService_ExportAudit_FullMethodName:    owner,
	apiv1.AuditService_GetAuditStatus_FullMethodName: owner,

	apiv1.WebhookService_CreateWebhook_FullMethodName: admin,
	apiv1.WebhookService_ListWebhooks_FullMethodName:  admin,
	apiv1.WebhookService_DeleteWebhook_FullMethodName: admin,

	apiv1.AdminService_ListGateways_FullMethodName: owner,
	apiv1.AdminService_Rotate_FullMethodName:       owner,
	apiv1.AdminService_CheckStore_FullMethodName:   owner,
	apiv1.AdminService_Backup_FullMethodName:       owner,
}

// Authorize returns an error unless the table of permissions lets the caller call the method.
func Authorize(p access.Principal, method string) error {
	name := method[strings.LastIndexByte(method, '/')+1:]
	switch need, listed := permissions[method]; {
	case !listed:
		return fault.New(fault.Forbidden, "no role may call %s", name)
	case need.owner && !p.Owner:
		return fault.New(fault.Forbidden, "%s needs an owner key, such as the one in the gateway's admin.json", name)
	case p.Role < need.role:
		return fault.New(fault.Forbidden, "%s needs a key with the role %s or higher, and this one's is %s",
			name, roleWord(need.role), roleWord(p.Role))
	}
	return nil
}

func roleWord(r apiv1.Role) string { return strings.ToLower(strings.TrimPrefix(r.String(), "ROLE_")) }
