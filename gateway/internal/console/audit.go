package console

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// eventCalls is the most calls of ListEvents that may be made to fill one table.
const eventCalls = 3

type auditView struct {
	basePage
	Types  []string
	Events []*apiv1.Event
	Names  map[string]string
	Next   string
	// Seal is nil unless the user may see it.
	Seal *seal
}

type seal struct {
	*apiv1.AuditStatus
	Latest  *timestamppb.Timestamp
	Missing uint64
	// Damaged are the partitions that have a problem.
	Damaged []*apiv1.AuditPartition
}

func (v *request) newestEvents(filter *apiv1.EventFilter, token string, n int) (events []*apiv1.Event, next string, err error) {
	for range eventCalls {
		page, err := v.events.ListEvents(v.ctx, &apiv1.ListEventsRequest{
			Filter: filter, NewestFirst: true, PageToken: token, PageSize: int32(n - len(events)),
		})
		if err != nil {
			return nil, "", err
		}
		events = append(events, page.GetEvents()...)
		token = page.GetNextPageToken()
		if token == "" || len(events) >= n {
			break
		}
	}
	return events, token, nil
}

// actor reads a field that names who did something. Tables show an API key as key:NAME, which the API takes as NAME.
func (v *request) actor(field string) string {
	if name, isKey := strings.CutPrefix(v.text(field), "key:"); isKey && !strings.Contains(name, "/") {
		return name
	}
	return v.text(field)
}

func auditPage(v *request) (_ view, err error) {
	page := &auditView{basePage: v.livePage("audit", "Audit log", steady), Types: slices.Sorted(slices.Values(audit.Types()))}
	if page.May("AuditService/GetAuditStatus") {
		status, err := v.audit.GetAuditStatus(v.ctx, new(apiv1.GetAuditStatusRequest))
		if err != nil {
			return nil, err
		}
		page.Seal = &seal{AuditStatus: status}
		for _, p := range status.GetPartitions() {
			page.Seal.Missing += p.GetMissing()
			if p.GetProblem() != "" {
				page.Seal.Damaged = append(page.Seal.Damaged, p)
			}
			if p.GetSealedAt().GetSeconds() > page.Seal.Latest.GetSeconds() {
				page.Seal.Latest = p.GetSealedAt()
			}
		}
	}
	filter := &apiv1.EventFilter{ServerId: v.text("agent"), JobId: v.text("job"), Actor: v.actor("actor")}
	if _, short := idprefix.Parse(filter.GetJobId()); short {
		job, err := v.jobs.GetJob(v.ctx, &apiv1.GetJobRequest{Id: filter.GetJobId()})
		if err != nil {
			return withError(page, err)
		}
		filter.JobId = job.GetId()
	}
	if v.text("type") != "" {
		filter.Types = []string{v.text("type")}
	}
	page.Events, page.Next, err = v.newestEvents(filter, v.text("page"), rowsPerPage)
	if v.text("agent")+v.text("job")+v.text("actor")+v.text("type")+v.text("page") != "" {
		page.Refresh = slow // A filter may have to scan much of the log.
	}
	page.Names = v.names(serversOf(page.Events))
	return withFilterError(page, err)
}
