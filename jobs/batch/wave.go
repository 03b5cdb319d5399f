package batch

import (
	"context"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
)

// mayStart reports whether more targets may start: the rest of the present wave, or else the next wave.
func (h header) mayStart() bool {
	return h.state() == running && (h.record.GetUnstarted() > 0 || h.plan().Next(h.progress()) == waves.Start)
}

// started returns the positions [from, to) of the present wave's targets that have been started.
func (h header) started() (from, to int) {
	from, to = h.plan().Wave(h.progress().Wave)
	return from, to - int(h.record.GetUnstarted())
}

// creator returns the present rights of the API key that made the batch. A batch that no key made
// acts as the named service.
func (s *Service) creator(ctx context.Context, h header) (access.Principal, error) {
	if h.record.GetKeyId() == "" {
		return access.ServicePrincipal(h.tenant, serviceName, h.batch().GetType()), nil
	}
	return s.Access.Principal(ctx, h.tenant, h.record.GetKeyId())
}

// startChunk makes one commit towards starting a wave. It enqueues nothing.
func (s *Service) startChunk(ctx context.Context, seen header) (header, error) {
	_, refusal := s.creator(ctx, seen)
	if refusal != nil && !fault.Is(refusal, fault.Unauthorized) {
		return seen, refusal
	}
	return s.update(ctx, seen.ref, audit.ByGateway, func(tx *store.Txn, h header) error {
		if !h.mayStart() {
			return nil
		}
		if refusal != nil {
			h.stop(halted, refusal.Error())
			return nil //nolint:nilerr // the refusal is the batch's outcome
		}
		if h.record.GetUnstarted() == 0 {
			h.beginWave(s.chunk)
		}
		if h.record.GetUnchecked() > 0 {
			_, err := s.takeChunk(ctx, tx, h, &h.record.Unchecked)
			return err
		}
		present, err := s.takeChunk(ctx, tx, h, &h.record.Unstarted)
		if err != nil || h.plan().HaltReason(h.progress()) != "" {
			return err
		}
		now := timestamppb.Now()
		for _, t := range present {
			t.StartedAt = now
			if err := s.move(tx, h, t, outcome{state: targetRunning, jobID: h.jobID(t)}); err != nil {
				return err
			}
		}
		return nil
	})
}

// beginWave moves on to the next wave. A wave's offline hosts are counted before any of its targets starts.
// That takes a pass of its own only if the wave has several chunks, and offline hosts could halt the batch.
func (h header) beginWave(chunk int) {
	h.batch().Wave++
	h.record.WaveStartedAt = timestamppb.Now()
	from, to := h.plan().Wave(h.progress().Wave)
	h.record.Unstarted = uint32(to - from)
	allOffline := h.progress()
	allOffline.Unreachable += to - from
	if to-from > chunk && h.plan().HaltReason(allOffline) != "" {
		h.record.Unchecked = uint32(to - from)
	}
}

// takeChunk reads the next chunk of the wave's remaining targets, and takes it off that count. It gives the
// offline targets their outcome, and returns the other pending ones.
func (s *Service) takeChunk(ctx context.Context, tx *store.Txn, h header, remaining *uint32) ([]target, error) {
	_, end := h.plan().Wave(h.progress().Wave)
	from := end - int(*remaining)
	targets, err := s.targets(ctx, h, from, min(from+s.chunk, end))
	if err != nil {
		return nil, err
	}
	*remaining -= uint32(len(targets))
	agents, err := s.Fleet.Records(ctx, h.tenant, serverIDs(targets))
	if err != nil {
		return nil, err
	}
	var present []target
	for _, t := range targets {
		agent := agents[t.GetTarget().GetServerId()].GetAgent()
		switch {
		case t.GetTarget().GetState() != targetPending: // The first pass found its host offline.
		case fleet.PresenceOf(agent) != waves.Offline:
			present = append(present, t)
		default:
			if err := s.move(tx, h, t, outcome{state: targetOffline, reason: offlineReason(agent)}); err != nil {
				return nil, err
			}
		}
	}
	return present, nil
}
