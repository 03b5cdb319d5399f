package engine

import (
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The store keys of a job are all in its server's partition.
//
//	job/ID                                recordv1.Job
//	order/ID, secrets/ID, result/ID       the job's parts, each only if it is large
//	job-certificate/TENANT/SERVER/ID      recordv1.AgentCertificate, for as long as a job may name it
//	output/ID/SEQ                         apiv1.OutputChunk
//	queue/TENANT/SERVER                   recordv1.Queue
//	queue/TENANT/SERVER/tail              recordv1.Tail
//	lane/TENANT/SERVER/LANE/POSITION/ID   for each queued job
//	due/TIME/ID                           for each job that the sweeper must see again
//	retention                             the settings by which the ended jobs are in that index
//	list/TENANT/FACET/CREATED/ID          for each job, under each of its facets
//	outbox/KIND/ID                        recordv1.OutboxEntry, for each ended job whose owner has yet to read of it
//	jobs-upgraded                         once the partition has no job that is stored as v0.1.0 stored it
const (
	jobPrefix   = "job/"
	queuePrefix = "queue/"
	tailSuffix  = "/tail"
	duePrefix   = "due/"

	upgradedKey = "jobs-upgraded"
)

// The lanes that the gateway chooses. A name with a space cannot collide with a caller's lane,
// because a caller's lane may not contain one.
const (
	// changeLane takes the changing jobs that name no lane.
	changeLane = jobs.DefaultLane
	// readLane takes the read-only jobs that name no lane, and runs several at once.
	readLane = " read"
	// heldLane takes the jobs that wait for an operator, and runs none.
	heldLane = " held"
	// blockedLane takes the jobs of readLane while they wait for another job, and runs none.
	blockedLane = " blocked"
)

func jobKey(id string) string { return jobPrefix + id }

func outputPrefix(id string) string { return "output/" + id + "/" }

func queueKey(s fleet.Server) string { return queuePrefix + s.String() }

func tailKey(s fleet.Server) string { return queueKey(s) + tailSuffix }

func lanesPrefix(s fleet.Server) string { return "lane/" + s.String() + "/" }

func lanePrefix(s fleet.Server, lane string) string { return lanesPrefix(s) + lane + "/" }

func laneKey(s fleet.Server, lane string, position uint64, id string) string {
	return lanePrefix(s, lane) + store.Number(position) + "/" + id
}

func dueKey(due int64, id string) string { return duePrefix + store.Number(uint64(due)) + "/" + id }

func listPrefix(tenantID, facet string) string { return "list/" + tenantID + "/" + facet + "/" }

// The facets of the list index, beside those of servers and of metadata.
const (
	allFacet     = "all"
	openFacet    = "open"
	unknownFacet = "unknown"
	// unsuccessfulFacet lists the jobs that have any final state but succeeded.
	unsuccessfulFacet = "unsuccessful"
	// contradictedFacet lists the jobs that need a review, in place of the facet of their state.
	contradictedFacet = "contradicted"
)

// stateFacet returns the facet that lists the jobs in a state. Most jobs succeed, so those need none.
func stateFacet(state apiv1.JobState) string {
	switch {
	case jobs.Open(state):
		return openFacet
	case state == lifecycle.Unknown:
		return unknownFacet
	case state == lifecycle.Succeeded:
		return ""
	}
	return unsuccessfulFacet
}

func wantedStateFacet(record *recordv1.Job) string {
	if record.GetTransient() {
		return ""
	}
	if jobs.NeedsReview(record.GetJob()) {
		return contradictedFacet
	}
	return stateFacet(record.GetJob().GetState())
}

func metadataFacet(key, value string) string {
	sum := sha256.Sum256([]byte(key + "\x00" + value))
	return hex.EncodeToString(sum[:8])
}

func listKey(job *apiv1.Job, facet string) string {
	created := store.Number(uint64(job.GetCreatedAt().AsTime().UnixNano()))
	return listPrefix(job.GetTenantId(), facet) + created + "/" + job.GetId()
}

// listPosition returns the CREATED/ID that ends a key of the list index.
func listPosition(key string) string {
	beforeID := key[:max(strings.LastIndexByte(key, '/'), 0)]
	return key[strings.LastIndexByte(beforeID, '/')+1:]
}

// listKeys returns the job's keys in the list index. A job is listed under allFacet, its server, its
// state, and each pair of its metadata. A transient job is not listed.
func listKeys(record *recordv1.Job) []string {
	if record.GetTransient() {
		return nil
	}
	job := record.GetJob()
	keys := []string{listKey(job, allFacet), listKey(job, job.GetServerId())}
	if record.GetStateFacet() != "" {
		keys = append(keys, listKey(job, record.GetStateFacet()))
	}
	for key, value := range job.GetMetadata() {
		keys = append(keys, listKey(job, metadataFacet(key, value)))
	}
	return keys
}

// listedServer returns the server of a key in the list index, if the key's facet is a server.
func listedServer(key string) (_ fleet.Server, ok bool) {
	parts := strings.Split(key, "/")
	if len(parts) != 5 || parts[0] != "list" || uuid.Validate(parts[2]) != nil {
		return fleet.Server{}, false
	}
	return fleet.Server{TenantID: parts[1], ID: parts[2]}, true
}

// splitIndexKey reads the number and the job ID that end an index key.
func splitIndexKey(key string) (number uint64, id string) {
	cut := strings.LastIndexByte(key, '/')
	return lastNumber(key[:max(cut, 0)]), key[cut+1:]
}

// lastNumber reads the store.Number that ends a key. It is 0 if there is none.
func lastNumber(key string) uint64 {
	number, _ := strconv.ParseUint(key[strings.LastIndexByte(key, '/')+1:], 16, 64)
	return number
}

// jobIDsOf returns the IDs of the jobs that index records name.
func jobIDsOf(index []store.Record) []string {
	ids := make([]string, len(index))
	for i, r := range index {
		_, ids[i] = splitIndexKey(r.Key)
	}
	return ids
}

// parseJobID takes a job's ID in any letter case. It returns the canonical form and the job's partition.
func parseJobID(text string) (id string, p store.Partition, err error) {
	parsed, err := uuid.Parse(text)
	if err != nil {
		invalid := fault.New(fault.InvalidArgs,
			"%.80q is not a job's ID, which is a UUID, or the first %d or more characters of one", text, idprefix.MinLength)
		return "", 0, remedy.NoSuchJob.Of(invalid)
	}
	return parsed.String(), store.PartitionOfShard(parsed[0]), nil
}

// isJobID reports whether text is a job's ID in its canonical form.
func isJobID(text string) bool {
	id, _, err := parseJobID(text)
	return err == nil && id == text
}

func serverOf(r *recordv1.Job) fleet.Server {
	return fleet.Server{TenantID: r.GetJob().GetTenantId(), ID: r.GetJob().GetServerId()}
}

func noSuchJob(id string) error {
	return remedy.NoSuchJob.Of(fault.New(fault.NotFound, "there is no job %.80s, or it is past its retention", id))
}
