package datadir

import (
	"context"
	"log/slog"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// oldStore is a shared store that has format 1 until that is raised.
type oldStore struct {
	store.Backend
	raised atomic.Bool
}

func (*oldStore) Shared() bool { return true }

func (s *oldStore) Format(context.Context) (int, error) {
	if s.raised.Load() {
		return store.Format, nil
	}
	return 1, nil
}

func (s *oldStore) RaiseFormat(context.Context) error {
	s.raised.Store(true)
	return nil
}

func TestAnUpgradeWaitsForTheOldGateways(t *testing.T) {
	for name, c := range map[string]struct {
		runs    time.Duration
		leaves  bool
		pin     signing.Pin
		refusal string
		takes   time.Duration
	}{
		"that leave":             {runs: time.Minute, leaves: true, takes: time.Minute},
		"that die":               {runs: time.Minute, takes: time.Minute + oldGatewaySilence},
		"until its limit":        {runs: time.Hour, refusal: "stop them all", takes: UpgradeWait},
		"not of another's store": {runs: time.Hour, pin: signing.Pin{1}, refusal: "other credentials"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				backend := &oldStore{Backend: expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))}
				defer backend.Close()
				owner := store.Write{Key: ownerKey, Value: make([]byte, len(c.pin))}
				expect.OK(backend.Commit(t.Context(), store.Commit{ID: 1, Writes: []store.Write{owner}}))
				old := cluster.New(cluster.Config{Store: backend, Interval: 3 * time.Second})
				expect.OK(old.Join(t.Context()))
				running, stop := context.WithTimeout(t.Context(), c.runs)
				defer synctest.Wait()
				defer stop()
				go func() {
					if expect.OK(old.Run(running)); c.leaves {
						old.Leave(t.Context())
					}
				}()
				var log strings.Builder
				began := time.Now()
				s := expect.Must(WithChecksums(t.Context(), backend))
				_, err := Claim(t.Context(), s, c.pin, slog.New(slog.NewTextHandler(&log, nil)))
				if took := time.Since(began); (took-c.takes).Abs() > 4*time.Second || backend.raised.Load() != (c.refusal == "") {
					t.Errorf("it took %v, and the format was raised: %v", took, backend.raised.Load())
				}
				if c.refusal == "" && (err != nil || !strings.Contains(log.String(), old.ID())) {
					t.Errorf("got %v, and the log %s", err, &log)
				} else if c.refusal != "" && !strings.Contains(fault.From(err).Error(), c.refusal) {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}
