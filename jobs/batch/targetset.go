package batch

import (
	"context"
	"strings"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// targetSet names the stored targets of a batch. Each attempt to create a batch has its own random
// generation, so no attempt can overwrite or delete the targets of another. A batch that v0.1.0
// stored has no generation.
type targetSet struct {
	batch      ref
	generation string
}

// targetSetOfKey reads the last two parts of a key that ends in a set's path.
func targetSetOfKey(key string) targetSet {
	at := refOfKey(key)
	id, generation, _ := strings.Cut(at.id, ".")
	return targetSet{ref{at.tenant, id}, generation}
}

func (t targetSet) path() string {
	if t.generation == "" {
		return t.batch.path()
	}
	return t.batch.path() + "." + t.generation
}

func (t targetSet) prefix() string          { return "batch-target/" + t.path() + "/" }
func (t targetSet) key(position int) string { return t.prefix() + store.Number(uint64(position)) }
func (t targetSet) discardedKey() string    { return discardedPrefix + t.path() }

// target is a stored target and its position in the batch.
type target struct {
	*recordv1.BatchTarget
	position int
}

// targets reads the targets at the positions in [from, to).
func (s *Service) targets(ctx context.Context, h header, from, to int) ([]target, error) {
	var positions []int
	for position := from; position < to; position++ {
		positions = append(positions, position)
	}
	return s.targetsAt(ctx, h, positions)
}

func (s *Service) targetsAt(ctx context.Context, h header, positions []int) ([]target, error) {
	if len(positions) == 0 {
		return nil, nil
	}
	keys := make([]string, len(positions))
	for i, position := range positions {
		keys[i] = h.targetSet().key(position)
	}
	records, err := s.Store.Get(ctx, h.partition(), keys...)
	if err != nil {
		return nil, err
	}
	targets := make([]target, len(records))
	for i, r := range records {
		if r.Version == 0 {
			return nil, h.notFound()
		}
		targets[i] = target{new(recordv1.BatchTarget), positions[i]}
		if err := macrecord.Decode(s.Keys, r.Key, r.Value, targets[i].BatchTarget); err != nil {
			return nil, err
		}
	}
	return targets, nil
}

func serverIDs(targets []target) []string {
	ids := make([]string, len(targets))
	for i, t := range targets {
		ids[i] = t.GetTarget().GetServerId()
	}
	return ids
}

// jobIDs returns the job IDs of the targets that have one.
func jobIDs(targets []target) (ids []string) {
	for _, t := range targets {
		if id := t.GetTarget().GetJobId(); id != "" {
			ids = append(ids, id)
		}
	}
	return ids
}

// jobsOf reads the states of the targets' jobs, in their order. The record is nil or empty for a target with no job.
func (s *Service) jobsOf(ctx context.Context, targets []target) ([]*recordv1.Job, error) {
	found, err := s.Jobs.States(ctx, jobIDs(targets))
	if err != nil {
		return nil, err
	}
	records := make([]*recordv1.Job, len(targets))
	for i, t := range targets {
		if t.GetTarget().GetJobId() != "" {
			records[i], found = found[0], found[1:]
		}
	}
	return records, nil
}
