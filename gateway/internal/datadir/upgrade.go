package datadir

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/checksum"
)

// upgrade brings a store to the present format, once no gateway of an older one is running on it.
func upgrade(ctx context.Context, s *checksum.Store, log *slog.Logger) error {
	if !s.Outdated() {
		return nil
	}
	if err := awaitOldGateways(ctx, s.Backend, log); err != nil {
		return err
	}
	log.Info("upgrading the store; if this is cut short, the next start goes on with it", "format", store.Format)
	began := time.Now()
	if err := s.Upgrade(store.WithReserve(ctx)); err != nil {
		return err
	}
	log.Info("the store is upgraded", "format", store.Format, "took", time.Since(began).Round(time.Millisecond))
	return nil
}

// awaitOldGateways returns when every gateway on a store of an older format has left or is silent.
func awaitOldGateways(ctx context.Context, s store.Backend, log *slog.Logger) error {
	var last map[string]store.Version
	began := time.Now()
	changedAt := began
	for {
		members, err := cluster.Members(ctx, s)
		if err != nil {
			return err
		}
		// Once another new gateway has raised the format, the members are new gateways.
		if format, err := s.Format(ctx); err != nil || format == store.Format || len(members) == 0 {
			return err
		}
		ids := strings.Join(slices.Sorted(maps.Keys(members)), ", ")
		if len(members) != len(last) {
			log.Warn("waiting for the older gateways to stop, so that the store can be upgraded", "gateways", ids)
		}
		if !maps.Equal(members, last) {
			last = members
			changedAt = time.Now()
		}
		if time.Since(changedAt) > oldGatewaySilence {
			return nil
		}
		if time.Since(began) > UpgradeWait {
			return fault.New(fault.WrongState, "this gateway must upgrade the store to format %d, and older gateways "+
				"are still using it (%s); stop them all, and start this one again", store.Format, ids)
		}
		if err := backoff.Sleep(ctx, 200*time.Millisecond); err != nil {
			log.Info("stopped before the upgrade began, so the store is unchanged")
			return err
		}
	}
}
