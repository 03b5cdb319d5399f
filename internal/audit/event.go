// Package audit is the append-only log: who did what, in a gapless sequence for
// each partition. An event is appended in the same commit as the change that it
// records, so neither exists without the other. No event holds a secret, and
// output enters only as a hash.
package audit

import (
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The types of events.
const (
	JobEnqueued        = "JOB_ENQUEUED"
	JobDispatched      = "JOB_DISPATCHED"
	JobStarted         = "JOB_STARTED"
	JobRequeued        = "JOB_REQUEUED"
	JobHeld            = "JOB_HELD"
	JobReleased        = "JOB_RELEASED"
	JobCancelRequested = "JOB_CANCEL_REQUESTED"
	JobCancelled       = "JOB_CANCELLED"
	JobExpired         = "JOB_EXPIRED"
	JobTimedOut        = "JOB_TIMED_OUT"
	JobUnknown         = "JOB_UNKNOWN"
	JobResolved        = "JOB_RESOLVED"
	JobContradicted    = "JOB_CONTRADICTED"
	JobDropped         = "JOB_DROPPED"
	CommandAck         = "COMMAND_ACK"
	CommandProgress    = "COMMAND_PROGRESS"
	CommandLog         = "COMMAND_LOG"
	CommandResult      = "COMMAND_RESULT"
	CommandError       = "COMMAND_ERROR"
	// ReadRequested stands for all the transient jobs of one request.
	ReadRequested = "READ_REQUESTED"

	AgentEnrolled       = "AGENT_ENROLLED"
	AgentHello          = "AGENT_HELLO"
	AgentDisconnected   = "AGENT_DISCONNECTED"
	AgentStateChanged   = "AGENT_STATE_CHANGED"
	AgentApproved       = "AGENT_APPROVED"
	AgentLabelled       = "AGENT_LABELLED"
	AgentRenamed        = "AGENT_RENAMED"
	AgentDecommissioned = "AGENT_DECOMMISSIONED"
	AgentUnrecognised   = "AGENT_UNRECOGNISED"
	CertificateIssued   = "CERTIFICATE_ISSUED"
	ProblemStarted      = "PROBLEM_STARTED"
	ProblemCleared      = "PROBLEM_CLEARED"

	TokenCreated  = "TOKEN_CREATED"
	TokenRevoked  = "TOKEN_REVOKED"
	TokenUsed     = "TOKEN_USED"
	KeyCreated    = "KEY_CREATED"
	KeyRevoked    = "KEY_REVOKED"
	TenantCreated = "TENANT_CREATED"
	TenantChanged = "TENANT_CHANGED"
	// KeyCertificateIssued is for a client certificate that stands for an API key.
	KeyCertificateIssued = "KEY_CERTIFICATE_ISSUED"

	BatchCreated      = "BATCH_CREATED"
	BatchStateChanged = "BATCH_STATE_CHANGED"
	WebhookCreated    = "WEBHOOK_CREATED"
	WebhookDeleted    = "WEBHOOK_DELETED"

	ItemVersionAdded    = "ITEM_VERSION_ADDED"
	ItemDeleted         = "ITEM_DELETED"
	ItemApplied         = "ITEM_APPLIED"
	ItemFailed          = "ITEM_FAILED"
	RolloutStarted      = "ROLLOUT_STARTED"
	RolloutStateChanged = "ROLLOUT_STATE_CHANGED"
	RolloutRestored     = "ROLLOUT_RESTORED"
	RemovalRepeated     = "ITEM_REMOVAL_REPEATED"

	AgentDuplicated           = "AGENT_DUPLICATED"
	CertificateRequested      = "CERTIFICATE_REQUESTED"
	ConnectionSettingsSet     = "CONNECTION_SETTINGS_SET"
	ConnectionSettingsDeleted = "CONNECTION_SETTINGS_DELETED"
	ConnectionSettingsOffered = "CONNECTION_SETTINGS_OFFERED"

	CredentialsRotated = "CREDENTIALS_ROTATED"
	BackupMade         = "BACKUP_MADE"
	StoreRepaired      = "STORE_REPAIRED"
	EventLost          = "EVENT_LOST"
	StoreRestored      = "STORE_RESTORED"
	LogForked          = "LOG_FORKED"
)

// Types lists the types above, which are those that a filter may name.
func Types() []string {
	return []string{
		JobEnqueued, JobDispatched, JobStarted, JobRequeued, JobHeld, JobReleased, JobCancelRequested,
		JobCancelled, JobExpired, JobTimedOut, JobUnknown, JobResolved, CommandAck, CommandProgress, CommandLog,
		CommandResult, CommandError, ReadRequested, JobDropped, JobContradicted,
		AgentEnrolled, AgentHello, AgentDisconnected, AgentStateChanged, AgentLabelled, AgentDecommissioned,
		AgentApproved, AgentUnrecognised, CertificateIssued, AgentRenamed, ProblemStarted, ProblemCleared,
		TokenCreated, TokenRevoked, TokenUsed, KeyCreated, KeyRevoked, KeyCertificateIssued, TenantCreated, TenantChanged,
		BatchCreated, BatchStateChanged, WebhookCreated, WebhookDeleted,
		ItemVersionAdded, ItemDeleted, ItemApplied, ItemFailed, RolloutStarted, RolloutStateChanged, RolloutRestored,
		RemovalRepeated,
		AgentDuplicated, CertificateRequested, ConnectionSettingsSet, ConnectionSettingsDeleted, ConnectionSettingsOffered,
		CredentialsRotated, BackupMade, StoreRestored, StoreRepaired, EventLost, LogForked,
	}
}

// Details that tie a job's events to its receipt. Each is a SHA-256, in hex.
const (
	// OrderHash, on JobEnqueued, is of the serialised order.
	OrderHash = "order_sha256"
	// AnswerHash, on CommandResult and CommandError, is of the agent's signed message.
	AnswerHash = "answer_sha256"
	// OutputHash, on CommandLog, is of the output that the agent says it sent.
	OutputHash = "output_sha256"
)

// ByGateway is the actor of what the gateway does by itself.
const ByGateway = "gateway"

// ByAgent is the actor of what an agent does.
func ByAgent(agentID string) string { return "agent:" + agentID }

// Append adds an event to a commit, at the present time unless it has one.
func Append(tx *store.Txn, e *apiv1.Event) {
	if e.Time == nil {
		e.Time = timestamppb.Now()
	}
	tx.Append(e)
}
