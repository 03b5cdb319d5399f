package redisstore

import (
	"cmp"
	"context"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// primary is where a partition lives.
type primary struct {
	addr     string
	replicas int64
}

type layout [store.Partitions]primary

func everywhere(at primary) (l layout) {
	for p := range l {
		l[p] = at
	}
	return l
}

// locator finds the primaries. callFailed says that a call has failed since the last time.
type locator func(callFailed bool) (layout, error)

func (s *Store) locator() locator {
	switch s.deployment {
	case sentinel:
		sentinels := make([]*layoutSource, len(s.addrs))
		for i, addr := range s.addrs {
			sentinels[i] = &layoutSource{addr: addr, login: s.sentinelLogin}
		}
		return func(bool) (layout, error) { return s.askSentinels(sentinels) }
	case cluster:
		c := &clusterMap{s: s, members: s.addrs}
		return c.locate
	default:
		return func(bool) (layout, error) { return everywhere(primary{addr: s.addrs[0]}), nil }
	}
}

func (s *Store) primaryOf(p store.Partition) *node { return s.primaries[p].Load() }

// applyLayout routes calls by a layout, and retires the nodes that have been out of use for a while.
func (s *Store) applyLayout(l layout) {
	const retireAfter = time.Minute
	var changed []*node
	for p, at := range l {
		n := s.node(at.addr)
		if s.deployment == standalone {
			// Without Sentinel or a Cluster, only this handle remembers a replica that has
			// disconnected.
			at.replicas = max(at.replicas, n.replicas.Load(), int64(n.health.Load().replicas))
		}
		n.replicas.Store(at.replicas)
		if old := s.primaries[p].Swap(n); old != n {
			changed = append(changed, n, cmp.Or(old, n))
			if old != nil {
				s.log.Debug("a partition has a new primary", "partition", p, "address", n.addr)
			}
		}
	}
	for _, n := range changed {
		n.reassigned.Notify()
		n.recheck.Notify()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for addr, n := range s.nodes {
		inLayout := slices.ContainsFunc(l[:], func(at primary) bool { return at.addr == addr })
		if !inLayout && time.Since(n.lastUsed) > retireAfter {
			n.retire()
			delete(s.nodes, addr)
		}
	}
}

// layoutSource is a Sentinel or a Cluster member that is asked for the layout. Its connection stays
// open.
type layoutSource struct {
	busy  sync.Mutex
	addr  string
	login login
	conn  *conn
}

func (i *layoutSource) ask(s *Store, queue func(context.Context, redis.Pipeliner)) (err error) {
	if i.conn == nil {
		i.conn, err = s.connect(s.ctx, i.addr, i.login, 0)
		if err != nil {
			return err
		}
	}
	pipe := i.conn.Pipeline()
	queue(s.ctx, pipe)
	if _, err = pipe.Exec(s.ctx); err != nil {
		i.disconnect()
	}
	return err
}

func (i *layoutSource) disconnect() {
	i.conn.close()
	i.conn = nil
}

// sentinelReply is one Sentinel's answer.
type sentinelReply struct {
	primary
	epoch int64
	err   error
}

// askSentinels waits until a majority of the Sentinels has answered, or all that can. It returns the
// newest configuration among their answers.
func (s *Store) askSentinels(sentinels []*layoutSource) (layout, error) {
	replies := make(chan sentinelReply, len(sentinels))
	for _, i := range sentinels {
		s.wg.Go(func() { replies <- s.askSentinel(i) })
	}
	var best sentinelReply
	var failure error
	heard := 0
	for left := len(sentinels); left > 0 && heard <= len(sentinels)/2; left-- {
		o := <-replies
		if o.err != nil {
			if failure == nil || !fault.IsRetryable(o.err) {
				failure = o.err
			}
			continue
		}
		heard++
		if heard == 1 || cmp.Or(cmp.Compare(o.epoch, best.epoch), cmp.Compare(o.replicas, best.replicas)) > 0 {
			best = o
		}
	}
	if best.addr == "" {
		return layout{}, failure
	}
	return everywhere(best.primary), nil
}

func (s *Store) askSentinel(i *layoutSource) (o sentinelReply) {
	if !i.busy.TryLock() {
		return sentinelReply{err: fault.Retry(fault.Unavailable,
			"the Sentinel at %s does not answer; check that it runs", i.addr)}
	}
	defer i.busy.Unlock()
	var state *redis.MapStringStringCmd
	var addr *redis.StringSliceCmd
	queue := func(ctx context.Context, pipe redis.Pipeliner) {
		// During a failover the state has the new epoch, and still the old address.
		state = redis.NewMapStringStringCmd(ctx, "sentinel", "master", s.master)
		addr = redis.NewStringSliceCmd(ctx, "sentinel", "get-master-addr-by-name", s.master)
		_ = pipe.BatchProcess(ctx, state, addr)
	}
	err := i.ask(s, queue)
	if errorCode(err) == "NOAUTH" && i.login.password == "" {
		i.login = s.login
		err = i.ask(s, queue)
	}
	switch code := errorCode(err); {
	case code == "NOAUTH" || code == "WRONGPASS":
		o.err = fault.New(fault.Unauthorized,
			"the Sentinel at %s did not accept the user and password; "+
				"set sentinel_username and sentinel_password in the URL", i.addr)
	case code == "ERR" || (err == nil && len(addr.Val()) != 2):
		o.err = fault.New(fault.InvalidArgs,
			"%s is not a Sentinel that knows a primary named %q; SENTINEL MASTERS lists the names", i.addr, s.master)
	case err != nil:
		o.err = explain(i.addr, err)
	default:
		o.addr = net.JoinHostPort(addr.Val()[0], addr.Val()[1])
		o.epoch, _ = strconv.ParseInt(state.Val()["config-epoch"], 10, 64)
		o.replicas, _ = strconv.ParseInt(state.Val()["num-slaves"], 10, 64)
		o.replicas = max(o.replicas, 1)
	}
	return o
}

// clusterMap asks one member of a Cluster for the layout. After any failure it asks the next member.
type clusterMap struct {
	s       *Store
	members []string
	next    int
	source  layoutSource
}

func (c *clusterMap) locate(callFailed bool) (l layout, err error) {
	for range len(c.members) {
		if callFailed || c.source.conn == nil {
			c.source.disconnect()
			c.source.addr = c.members[c.next%len(c.members)]
			c.source.login = c.s.login
			c.next++
		}
		if l, err = c.ask(); err == nil {
			break
		}
		callFailed = true
	}
	return l, err
}

func (c *clusterMap) ask() (l layout, err error) {
	var slots *redis.ClusterSlotsCmd
	var nodes *redis.StringCmd
	from := c.source.addr
	err = c.source.ask(c.s, func(ctx context.Context, pipe redis.Pipeliner) {
		slots = pipe.ClusterSlots(ctx)
		nodes = pipe.ClusterNodes(ctx)
	})
	if errorCode(err) == "ERR" {
		return l, fault.New(fault.InvalidArgs, "Redis at %s is not a Cluster (%w); begin the URL with redis://", from, err)
	} else if err != nil {
		return l, explain(from, err)
	}
	members := slices.Clone(c.s.addrs)
	for p := range l {
		slot := slotOf(store.Partition(p))
		i := slices.IndexFunc(slots.Val(), func(r redis.ClusterSlot) bool {
			return r.Start <= slot && slot <= r.End && len(r.Nodes) > 0
		})
		if i < 0 {
			return l, fault.Retry(fault.Unavailable,
				"the Cluster at %s has no master for slot %d; run redis-cli --cluster check", from, slot)
		}
		servers := slots.Val()[i].Nodes
		l[p] = primary{sameHost(servers[0].Addr, from), knownReplicas(nodes.Val(), servers[0].ID)}
		for _, server := range servers {
			members = append(members, sameHost(server.Addr, from))
		}
	}
	slices.Sort(members)
	c.members = slices.Compact(members)
	return l, nil
}

// knownReplicas counts a master's replicas in the reply to CLUSTER NODES, which unlike CLUSTER SLOTS
// lists the failed ones too. A master that was replaced and is still down is listed as nobody's
// replica. So the count is at least one if the Cluster has any replica or any such master.
func knownReplicas(nodes, master string) int64 {
	const flags, follows, firstSlot = 2, 3, 8
	var count, least int64
	for line := range strings.Lines(nodes) {
		fields := strings.Fields(line)
		if len(fields) < firstSlot {
			continue
		}
		if fields[follows] == master {
			count++
		}
		if fields[follows] != "-" || (len(fields) == firstSlot && strings.Contains(fields[flags], "fail")) {
			least = 1
		}
	}
	return max(count, least)
}

// sameHost completes an address from a Cluster, where no host means the sender's.
func sameHost(addr, sender string) string {
	colon := strings.LastIndexByte(addr, ':')
	host := strings.Trim(addr[:max(colon, 0)], "[]")
	if host == "" {
		host, _, _ = net.SplitHostPort(sender)
	}
	return net.JoinHostPort(host, addr[colon+1:])
}
