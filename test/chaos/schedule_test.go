package chaos

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/yakgate/yakgate/test/testbed"
)

// kind is a way to break something. inject breaks the target that pick selects, names
// it in the record, and returns what heals it.
type kind struct {
	name   string
	inject func(pick int, record *injected) (heal func())
}

// track is faults that happen one after another. The tracks run side by side.
type track struct {
	kinds []kind
	// percent is its share of a run's faults.
	percent int
	// outlasts makes some of its faults last until an agent would be offline.
	outlasts bool
}

func pause(p *testbed.Process) (resume func()) {
	p.Pause()
	return p.Resume
}

func (s *site) onHost(name string, inject func(*host) func()) kind {
	return kind{name, func(pick int, record *injected) func() {
		h := s.hosts[pick%len(s.hosts)]
		record.target, record.serverIDs = h.name, h.serverIDs
		return inject(h)
	}}
}

func (s *site) killHost() kind {
	kill := s.onHost("kill agents", func(h *host) func() { h.Kill(); return h.Restart })
	return kind{kill.name, func(pick int, record *injected) func() {
		record.crash = true
		return kill.inject(pick, record)
	}}
}

func (s *site) onGateway(name string, inject func(*gateway) func()) kind {
	return kind{name, func(pick int, record *injected) func() {
		pick %= len(s.gateways)
		record.target = fmt.Sprint("gateway-", pick)
		return inject(s.gateways[pick])
	}}
}

func (s *site) pauseGateway() kind {
	return s.onGateway("pause a gateway", func(g *gateway) func() { return pause(g.Process) })
}

// revive starts a gateway as a supervisor would: again and again, since one that
// cannot reach Redis at its start gives up.
func (s *site) revive(g *gateway) {
	for deadline := time.Now().Add(followTimeout); time.Now().Before(deadline); time.Sleep(250 * time.Millisecond) {
		if !g.Running() {
			g.Restart()
		} else if status, _ := g.Ops("/readyz"); status == http.StatusOK {
			return
		}
	}
	s.t.Error("a gateway did not come back")
}

// onPrimary is a fault that lasts until a replica has been promoted, and is healed
// once both others follow that.
func (g *redisGroup) onPrimary(name string, inject func(*testbed.RedisServer) func(), replaced func(old *testbed.RedisServer)) kind {
	return kind{name, func(_ int, record *injected) func() {
		old := g.AwaitReplicas()
		record.target = old.Addr
		heal := inject(old)
		return func() {
			defer g.AwaitReplicas()
			defer heal()
			replaced(old)
		}
	}}
}

func (g *redisGroup) onReplica(name string, inject func(*testbed.RedisServer) func()) kind {
	return kind{name, func(pick int, record *injected) func() {
		replica := g.Replicas()[pick%2]
		record.target = replica.Addr
		heal := inject(replica)
		return func() { heal(); g.AwaitReplicas() }
	}}
}

func (s *site) tracks(redis *redisGroup) []track {
	blackhole, dropReplies, cut := (*testbed.TCPProxy).Blackhole, (*testbed.TCPProxy).DropReplies, (*testbed.TCPProxy).Cut
	return []track{
		{percent: 36, outlasts: true, kinds: []kind{
			s.killHost(),
			s.onHost("pause agents", func(h *host) func() { return pause(h.Process) }),
			s.onHost("partition agents", func(h *host) func() { return h.toGateways.fail(blackhole) }),
			s.onHost("drop replies to agents", func(h *host) func() { return h.toGateways.fail(dropReplies) }),
			s.onHost("reset agents' connections", func(h *host) func() { return h.toGateways.fail(cut) }),
		}},
		{percent: 24, outlasts: true, kinds: []kind{
			s.onGateway("kill a gateway", func(g *gateway) func() { g.Kill(); return func() { s.revive(g) } }),
			s.pauseGateway(),
			s.onGateway("partition a gateway from Redis", func(g *gateway) func() { return g.toStore.fail(blackhole) }),
			s.onGateway("drop Redis's replies to a gateway", func(g *gateway) func() { return g.toStore.fail(dropReplies) }),
			s.onGateway("partition a gateway from agents", func(g *gateway) func() { return g.fromAgents.fail(blackhole) }),
		}},
		{percent: 22, kinds: []kind{
			s.onGateway("partition a gateway from clients", func(g *gateway) func() { return g.fromClients.fail(blackhole) }),
			s.onGateway("drop replies to clients", func(g *gateway) func() { return g.fromClients.fail(dropReplies) }),
		}},
		{percent: 14, kinds: s.sideFaults(redis)},
		{percent: 4, kinds: s.serverFaults(redis)},
	}
}

// sideFaults leave Redis able to take writes.
func (s *site) sideFaults(redis *redisGroup) []kind {
	return []kind{
		{"flush Redis's scripts", func(_ int, record *injected) func() {
			for _, server := range redis.Servers {
				if server.Running() && server.Client.ScriptFlush(s.t.Context()).Err() == nil {
					record.target += server.Addr + " "
				}
			}
			return func() {}
		}},
		// The first is spared, since it is the one that is told to fail over.
		{"pause a Sentinel", func(pick int, record *injected) func() {
			sentinel := redis.Sentinels[1+pick%2]
			record.target = sentinel.Addr
			return pause(sentinel.Process)
		}},
		{"kill a Sentinel", func(pick int, record *injected) func() {
			sentinel := redis.Sentinels[1+pick%2]
			record.target = sentinel.Addr
			sentinel.Kill()
			return func() { sentinel.Restart(); sentinel.ShortenSentinelPeriods() }
		}},
	}
}

func (s *site) serverFaults(redis *redisGroup) []kind {
	kill := func(r *testbed.RedisServer) func() { r.Kill(); return r.Restart }
	freeze := func(r *testbed.RedisServer) func() { return pause(r.Process) }
	isolate := func(r *testbed.RedisServer) func() { return links{redis.fronts[r]}.fail((*testbed.TCPProxy).Blackhole) }
	replaced := func(old *testbed.RedisServer) {
		testbed.Eventually(s.t, "a replica to be promoted", func() bool { now := redis.Elected(); return now != nil && now != old })
	}
	return []kind{
		{"fail Redis over", func(_ int, record *injected) func() {
			record.target = redis.Failover().Addr
			return func() {}
		}},
		redis.onPrimary("kill the primary", kill, replaced),
		redis.onPrimary("pause the primary", freeze, replaced),
		redis.onPrimary("partition the primary from replicas and Sentinels", isolate, replaced),
		redis.onReplica("kill a replica", kill),
		redis.onReplica("pause a replica", freeze),
	}
}

// runFault injects one fault, calls meanwhile, and heals it.
func (s *site) runFault(k kind, pick int, meanwhile func()) {
	record := injected{kind: k.name, began: time.Now()}
	defer s.record(func(h *history) {
		record.ended = time.Now()
		h.faults = append(h.faults, record)
	})
	defer k.inject(pick, &record)()
	meanwhile()
}

// play spreads the plan's faults over its jobs, and every kind comes at least once. The
// seed fixes each track's kinds, targets and lengths. What they meet is up to timing.
func (s *site) play(p plan, tracks []track, l *load, over func() bool) {
	began := time.Now()
	// A run that will reach its limit before it has had its jobs still gets its faults.
	progress := func() float64 {
		done := float64(l.ended.Load()) / float64(p.jobs)
		if *limit > 0 {
			return max(done, 1.2*float64(time.Since(began))/float64(*limit))
		}
		return done
	}
	var all sync.WaitGroup
	for i, tr := range tracks {
		random := rand.New(rand.NewPCG(p.seed, ^uint64(i)))
		count := max((p.faults*tr.percent+99)/100, len(tr.kinds))
		all.Go(func() {
			for n := range count {
				if n%len(tr.kinds) == 0 {
					random.Shuffle(len(tr.kinds), func(a, b int) { tr.kinds[a], tr.kinds[b] = tr.kinds[b], tr.kinds[a] })
				}
				pick, lasts := random.Int(), time.Duration(100+random.IntN(2000))*time.Millisecond
				if tr.outlasts && random.IntN(10) == 0 {
					lasts += time.Duration(3+random.IntN(6)) * p.heartbeat
				}
				// Some jobs end between any two faults of a track, so that each meets work.
				due, least := (float64(n)+random.Float64())/float64(count+1), l.ended.Load()+20
				for (progress() < due || l.ended.Load() < least) && !over() {
					time.Sleep(100 * time.Millisecond)
				}
				if over() {
					return
				}
				s.runFault(tr.kinds[n%len(tr.kinds)], pick, func() { time.Sleep(lasts) })
			}
		})
	}
	all.Wait()
}
