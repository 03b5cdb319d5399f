package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// isDamaged reports whether a read failed on a damaged record, which the store has reported. Until it
// is repaired, a damaged job holds up its own lane, because the jobs behind it may depend on it. It
// must hold up nothing else.
func isDamaged(err error) bool { return errors.Is(err, store.ErrDamaged) }

// listedJobs reads the jobs that entries of the list index name. A damaged job is listed as unknown,
// unless the caller is limited to some servers, since the job's server cannot be read.
func (r *Reader) listedJobs(ctx context.Context, p access.Principal, index []store.Record) ([]*recordv1.Job, error) {
	records, err := r.states(ctx, jobIDsOf(index))
	if !isDamaged(err) {
		return records, err
	}
	records = make([]*recordv1.Job, len(index))
	for i, entry := range index {
		created, id := splitIndexKey(entry.Key)
		server, _ := listedServer(entry.Key)
		records[i], err = readState(ctx, r.store, id)
		switch {
		case isDamaged(err) && !p.Restricted():
			records[i] = &recordv1.Job{Job: &apiv1.Job{
				Id: id, TenantId: p.TenantID, ServerId: server.ID, State: lifecycle.Unknown, Error: fault.From(err).Proto(),
				CreatedAt: timestamppb.New(time.Unix(0, int64(created))),
			}}
		case err != nil && !isDamaged(err) && !fault.Is(err, fault.NotFound):
			return nil, err
		}
	}
	return records, nil
}

// Check compares the jobs in a snapshot of a partition with their indexes, output and certificates, and their
// servers' Queue records. Repairing a lost job changes the rest, so it finds lost jobs first and alone.
func (s *Service) Check(ctx context.Context, p store.Partition, v store.View) ([]store.Inconsistency, error) {
	c := &jobCheck{
		s: s, p: p, view: v,
		queues: map[fleet.Server]*laneSet{}, outputs: map[string]outputSize{}, certificates: map[string]bool{},
	}
	index := store.Index{Source: jobPrefix, Prefixes: append(partKeys(""), duePrefix, "lane/", "list/"), Entries: c.addJob}
	entries, err := index.Check(ctx, s.Store, p, v)
	if err != nil {
		return nil, err
	}
	if lost := c.lostJobs(entries); len(lost) > 0 {
		return lost, nil
	}
	// A part is checked as if it were an index entry. An empty record takes the place of one that is lost.
	for i, entry := range entries {
		if _, id := splitIndexKey(entry.Key); slices.Contains(partKeys(id), entry.Key) {
			entries[i].Problem, entries[i].Outcome = "this part of a job is lost, or has no job", "the job goes on without it"
		}
	}
	queues, err := c.checkQueues(ctx)
	if err != nil {
		return nil, err
	}
	certificates, err := c.checkCertificates(ctx)
	if err != nil {
		return nil, err
	}
	outputs, err := c.checkOutputs(ctx)
	return slices.Concat(entries, queues, certificates, outputs), err
}

// jobCheck is one call of Check.
type jobCheck struct {
	s    *Service
	p    store.Partition
	view store.View
	// queues holds what each server's lanes should be.
	queues map[fleet.Server]*laneSet
	// outputs has an entry for every job, by its ID.
	outputs map[string]outputSize
	// certificates has the keys of the certificates that the jobs need.
	certificates map[string]bool
}

// outputSize is how much output a job's record says that the job has.
type outputSize struct {
	chunks  uint32
	expired bool
}

// addJob notes a stored job, and returns its index entries.
func (c *jobCheck) addJob(r store.Record) ([]string, error) {
	e := &entry{Job: new(recordv1.Job), id: strings.TrimPrefix(r.Key, jobPrefix)}
	if err := store.Decode(r, e.Job); err != nil {
		return nil, err
	}
	c.outputs[e.id] = outputSize{e.GetOutputChunks(), e.GetOutputExpired()}
	if id := e.GetAgentCertificateId(); id != nil && !e.GetTransient() {
		c.certificates[certificateKey(serverOf(e.Job), id)] = true
	}
	if status := laneStatusOf(e.Job); status != (laneStatus{}) {
		lanes := c.queue(serverOf(e.Job))
		lanes.move(e.id, e.GetPosition(), laneStatus{}, status)
		lanes.LastPosition = max(lanes.GetLastPosition(), e.GetPosition())
		if e.GetViaTail() {
			lanes.AdoptedThrough = max(lanes.GetAdoptedThrough(), e.GetPosition())
		}
	}
	keys := append(listKeys(e.Job), storedPartKeys(e.Job)...)
	if key := e.laneKey(); key != "" {
		keys = append(keys, key)
	}
	if e.GetDue() != 0 {
		keys = append(keys, dueKey(e.GetDue(), e.id))
	}
	return keys, nil
}

func (c *jobCheck) queue(server fleet.Server) *laneSet {
	if c.queues[server] == nil {
		c.queues[server] = &laneSet{Queue: new(recordv1.Queue)}
	}
	return c.queues[server]
}

// lostJobs finds the jobs that are listed under a server, and have no record.
func (c *jobCheck) lostJobs(entries []store.Inconsistency) (lost []store.Inconsistency) {
	for _, entry := range entries {
		created, id := splitIndexKey(entry.Key)
		server, byServer := listedServer(entry.Key)
		if _, stored := c.outputs[id]; stored || !byServer {
			continue
		}
		lost = append(lost, store.Inconsistency{
			Key: jobKey(id), Problem: "the job is listed, and has no record", Outcome: "the job is now unknown",
			Repair: func(ctx context.Context) error {
				return c.s.replaceLostJob(ctx, server, id, time.Unix(0, int64(created)))
			},
		})
	}
	return lost
}

// replaceLostJob stores an unknown job in place of one whose record is gone.
func (s *Service) replaceLostJob(ctx context.Context, server fleet.Server, id string, createdAt time.Time) error {
	return s.queues.update(ctx, server, func(ctx context.Context, t *txn) error {
		if e, err := t.load(ctx, id); e != nil || err != nil {
			return err
		}
		e := &entry{id: id, Job: &recordv1.Job{
			Job:     &apiv1.Job{Id: id, TenantId: server.TenantID, ServerId: server.ID},
			AgentId: t.agent.GetAgent().GetAgentId(),
		}}
		// The output that is left stays with the job. The agent need not send it again.
		if err := t.adoptOutput(ctx, e); err != nil {
			return err
		}
		t.jobs = append(t.jobs, e)
		t.apply(e, audit.ByGateway, lifecycle.RecordLost{CreatedAt: createdAt})
		return nil
	})
}

// checkQueues compares each server's stored lanes with its open jobs.
func (c *jobCheck) checkQueues(ctx context.Context) (found []store.Inconsistency, _ error) {
	stored := map[fleet.Server]laneRecords{}
	for pair, err := range byServer(store.AllOf(ctx, c.view, store.Range{Prefix: queuePrefix, Limit: store.CheckPage})) {
		if err != nil {
			return nil, err
		}
		stored[pair.server] = pair
		c.queue(pair.server)
	}
	byID := func(a, b fleet.Server) int { return strings.Compare(a.String(), b.String()) }
	for _, server := range slices.SortedFunc(maps.Keys(c.queues), byID) {
		pair, want := stored[server], c.queues[server]
		got, err := decodeLanes(pair.queue, pair.tail)
		if err != nil {
			return nil, err
		}
		want.Stop = got.GetStop()
		want.LastPosition = max(want.GetLastPosition(), got.GetLastPosition())
		want.AdoptedThrough = max(want.GetAdoptedThrough(), got.GetAdoptedThrough())
		if proto.Equal(sortedLanes(got.Queue), sortedLanes(want.Queue)) {
			continue
		}
		value, err := proto.Marshal(want.Queue)
		if err != nil {
			return nil, err
		}
		// A job that joins the Tail record meanwhile is adopted later, so only the Queue record is checked.
		key := queueKey(server)
		write := store.Write{Key: key, Value: value, Delete: want.empty() && want.GetAdoptedThrough() == 0}
		found = append(found, store.Inconsistency{
			Key: key, Problem: "the server's queue does not match its jobs", Outcome: "built again from the jobs",
			Repair: store.WriteIf(c.s.Store, c.p, store.Check{Key: key, Version: pair.queue.Version}, write),
		})
	}
	return found, nil
}

// sortedLanes puts a queue into a form that can be compared.
func sortedLanes(q *recordv1.Queue) *recordv1.Queue {
	slices.SortFunc(q.Lanes, func(a, b *recordv1.Lane) int { return strings.Compare(a.GetName(), b.GetName()) })
	for _, lane := range q.GetLanes() {
		slices.SortFunc(lane.Active, func(a, b *recordv1.Attempt) int { return strings.Compare(a.GetJobId(), b.GetJobId()) })
	}
	return q
}

// storedOutput sums up the chunks that are stored for one job.
type storedOutput struct {
	outputSize
	// unbroken is the highest number up to which no chunk's number is missing.
	unbroken uint64
}

// checkOutputs finds the output that has no job, and the jobs that lack some of their output.
func (c *jobCheck) checkOutputs(ctx context.Context) (found []store.Inconsistency, _ error) {
	stored := map[string]storedOutput{}
	for r, err := range store.AllOf(ctx, c.view, store.Range{Prefix: "output/", Limit: store.CheckPage}) {
		chunk := new(apiv1.OutputChunk)
		if err := errors.Join(err, store.Decode(r, chunk)); err != nil {
			return nil, err
		}
		id := strings.Split(r.Key, "/")[1]
		if _, known := c.outputs[id]; !known {
			found = append(found, store.Inconsistency{
				Key: r.Key, Problem: "this output has no job", Outcome: "deleted",
				Repair: store.WriteIf(c.s.Store, c.p, store.Check{Key: jobKey(id)}, store.Write{Key: r.Key, Delete: true}),
			})
		}
		sum := stored[id]
		sum.chunks++
		if chunk.GetSeq() == sum.unbroken+1 {
			sum.unbroken++
		}
		stored[id] = sum
	}
	for _, id := range slices.Sorted(maps.Keys(c.outputs)) {
		if want, got := c.outputs[id], stored[id]; !want.expired && got.chunks < want.chunks {
			found = append(found, store.Inconsistency{
				Key:     outputPrefix(id),
				Problem: fmt.Sprintf("%d of the job's %d pieces of output are missing", want.chunks-got.chunks, want.chunks),
				Outcome: "the output now says how much is left out",
				Repair:  func(ctx context.Context) error { return c.markLostOutput(ctx, id, want, got) },
			})
		}
	}
	return found, nil
}

// markLostOutput stores a chunk that states the size of the gap, under the first number that is free.
func (c *jobCheck) markLostOutput(ctx context.Context, id string, want outputSize, got storedOutput) error {
	return store.Update(ctx, c.s.Store, c.p, func(tx *store.Txn) error {
		record := new(recordv1.Job)
		if _, err := tx.Load(ctx, jobKey(id), record); err != nil {
			return err
		}
		if record.GetOutputChunks() != want.chunks {
			return nil // The job has printed more meanwhile, and the next check looks again.
		}
		gap, err := stateLostOutput(ctx, c.s.Store, record)
		if err != nil {
			return err
		}
		gap.Seq = got.unbroken + 1
		tx.Save(outputKey(id, gap.GetSeq()), gap)
		tx.SavePacked(jobKey(id), record)
		return nil
	})
}
