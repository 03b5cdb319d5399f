package rollout

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

const (
	soak = 20 * time.Second
	// ages is longer than any roll-out here that is not stuck.
	ages = 4 * time.Minute
)

// refused returns a check that a call has failed with a code and some words.
func refused[T any](_ T, err error) func(*testing.T, fault.Code, string) {
	return func(t *testing.T, code fault.Code, words string) {
		t.Helper()
		if !fault.Is(err, code) || !strings.Contains(remedy.ForCLI(err).Error(), words) {
			t.Errorf("got %v, want %s with %q", err, code, words)
		}
	}
}

// site is a real store and fleet, on a clock that moves only when the test sleeps.
type site struct {
	*Service
	presence   *fleet.Presence
	t          *testing.T
	ctx        context.Context
	owner      access.Principal
	collectors []*collector
	wg         sync.WaitGroup
	stop       func()
}

func run(t *testing.T, collectors int, test func(*testing.T, *site)) {
	if testing.Short() {
		t.Skip("syncs a real store many times")
	}
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		db := expect.Must(boltstore.Open(filepath.Join(dir, "db")))
		defer db.Close()
		ctx, cancel := context.WithCancel(t.Context())
		s := &site{t: t, ctx: ctx, owner: accesstest.Owner("tenant")}
		defer s.wg.Wait()
		defer cancel()
		f := fleettest.New(db)
		s.Service = New(Config{Store: db, Keys: expect.Must(keyring.Open(dir, nil)), Fleet: f.Directory, Cluster: f.Cluster})
		s.presence = f.Presence
		s.wg.Go(func() { f.Run(ctx) })
		s.stop = s.start(s.Service)
		for range collectors {
			s.add("prod").start()
		}
		test(t, s)
	})
}

func (s *site) start(service *Service) (stop func()) {
	ctx, stop := context.WithCancel(s.ctx)
	s.wg.Go(func() { _ = service.Run(ctx) })
	return stop
}

func plan() *apiv1.RolloutPlan {
	return &apiv1.RolloutPlan{MaxParallel: "2", SoakSec: new(int32(soak / time.Second)), TimeoutSec: 100}
}

func request(name, content string) *apiv1.ApplyConfigRequest {
	return &apiv1.ApplyConfigRequest{Name: name, Kind: "opamp", Content: content, Selector: "env=prod", Plan: plan()}
}

func (s *site) apply(req *apiv1.ApplyConfigRequest) *apiv1.Rollout {
	return expect.Must(s.ApplyConfig(s.ctx, s.owner, req))
}

// after waits, and compares a roll-out with a summary such as "running: c0=running c1=pending".
func (s *site) after(d time.Duration, r *apiv1.Rollout, want string) *apiv1.Rollout {
	s.t.Helper()
	for end := time.Now().Add(d); ; time.Sleep(min(time.Second, time.Until(end))) {
		synctest.Wait()
		if r = expect.Must(s.GetRollout(s.ctx, s.owner, &apiv1.GetRolloutRequest{Id: r.GetId()})); !isOpen(r.GetState()) || !time.Now().Before(end) {
			break
		}
	}
	got := strings.TrimPrefix(r.GetState().String(), "ROLLOUT_STATE_") + ":"
	for req := (&apiv1.ListRolloutTargetsRequest{Id: r.GetId()}); ; {
		page := expect.Must(s.ListRolloutTargets(s.ctx, s.owner, req))
		for _, t := range page.GetTargets() {
			got += " " + t.GetName() + "=" + strings.TrimPrefix(t.GetState().String(), "TARGET_STATE_")
		}
		if req.PageToken = page.GetNextPageToken(); req.GetPageToken() == "" {
			break
		}
	}
	if got = strings.ToLower(got); got != want {
		s.t.Fatalf("the roll-out is\n%s\nand not\n%s\n%v", got, want, r)
	}
	s.checkCounts(r)
	return r
}

// settle applies a configuration everywhere.
func (s *site) settle(req *apiv1.ApplyConfigRequest) {
	s.t.Helper()
	r := s.apply(req)
	for isOpen(r.GetState()) && time.Since(r.GetCreatedAt().AsTime()) < ages {
		time.Sleep(time.Second)
		r = expect.Must(s.rollout(s.ctx, s.owner.TenantID, r.GetId()))
	}
	if synctest.Wait(); r.GetState() != succeeded {
		s.t.Fatalf("did not succeed: %v", r)
	}
}

// saw compares all that each collector has been given, as in "a: 1,a: 2".
func (s *site) saw(want ...string) {
	s.t.Helper()
	synctest.Wait()
	var got []string
	for _, c := range s.collectors {
		got = append(got, strings.Join(c.given, ","))
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("the collectors were given %q, and not %q", got, want)
	}
}

// collector does as an adapter and its agent would. Words in a configuration steer
// it: it refuses "bad", dies of "fatal", ignores "deaf" and soon crashes on "crash".
type collector struct {
	site   *site
	name   string
	server fleet.Server
	stop   func()

	// refuses makes it fail whatever it is given.
	refuses atomic.Bool

	given []string
	hash  string
}

func (s *site) add(env string) *collector {
	c := &collector{site: s, name: fmt.Sprint("c", len(s.collectors))}
	c.server = fleet.ExternalServer(s.owner.TenantID, fleet.OpAMP, c.name)
	expect.OK(s.Fleet.RegisterExternal(s.ctx, c.server, fleet.ExternalAgent{
		Protocol: fleet.OpAMP, Labels: map[string]string{"env": env, "name": c.name},
		Description: fleet.Description{Name: c.name, Interval: fleet.DefaultHeartbeat, Capabilities: []string{OpAMP.Capability(), Addon.Capability()}},
	}))
	s.collectors = append(s.collectors, c)
	return c
}

func (c *collector) start() {
	s, woken := c.site, make(chan struct{}, 1)
	wake := func() {
		select {
		case woken <- struct{}{}:
		default:
		}
	}
	claim := expect.Must(s.presence.ConnectExternal(s.ctx, fleet.ExternalConnection{Server: c.server, End: func(error) {}}))
	ctx, stop := context.WithCancel(s.ctx)
	c.stop = stop
	unwatch := s.Watch(c.server, wake)
	wake()
	s.wg.Go(func() {
		defer claim.Close()
		defer unwatch()
		for beat := time.Tick(fleet.DefaultHeartbeat); ; {
			select {
			case <-ctx.Done():
				return
			case <-beat:
				claim.KeepAlive()
			case <-woken:
				c.converge(ctx)
			}
		}
	})
	synctest.Wait()
}

func (c *collector) converge(ctx context.Context) {
	items, err := c.site.Desired(ctx, c.server)
	if err != nil || string(items.Hash()) == c.hash {
		return
	}
	var texts []string
	for _, item := range items {
		texts = append(texts, strings.TrimSpace(string(item.Body)))
	}
	text := strings.Join(texts, "+")
	c.hash, c.given = string(items.Hash()), append(c.given, text)
	_ = c.site.Report(ctx, c.server, Report{Uncertain: map[Kind]bool{OpAMP: true}})
	report := Report{Kinds: []Kind{OpAMP, Addon}, Uncertain: map[Kind]bool{OpAMP: false}, Health: &Health{Healthy: true}}
	for _, item := range items {
		h := ItemStatus{Kind: item.Kind, Name: item.Name, Tag: item.Tag(), Status: Applied}
		if strings.Contains(text, "bad") || c.refuses.Load() {
			h.Status, h.Message = Failed, "cannot use password: hunter2"
		}
		report.Statuses = append(report.Statuses, h)
	}
	if !strings.Contains(text, "deaf") {
		_ = c.site.Report(ctx, c.server, report)
	}
	if strings.Contains(text, "fatal") {
		c.stop()
	}
	if strings.Contains(text, "crash") {
		// It is back before anybody looks.
		time.Sleep(soak / 2)
		_ = c.site.Report(ctx, c.server, Report{Health: &Health{Message: "exit code 1"}})
		_ = c.site.Report(ctx, c.server, Report{Health: &Health{Healthy: true}})
	}
}
