package listen

import (
	"cmp"
	"net/netip"
)

// Owner is the party that is charged for a connection or a slot. A resource is shared first among
// groups, and then among the members of a group. So a tenant gains nothing by making more keys.
type Owner struct {
	// Group is a tenant's ID, or a source.
	Group string
	// Member is a key or an agent of the group. It may be empty.
	Member string
}

// Source returns the owner for a peer of which only the address, as HOST:PORT, is known.
// All of an IPv6 /64 is one source, because one machine may own it.
func Source(remote string) Owner {
	address, _ := netip.ParseAddrPort(remote) // All malformed addresses share the zero value.
	ip := address.Addr().Unmap()
	network, _ := ip.Prefix(min(ip.BitLen(), 64))
	return Owner{Group: network.String()}
}

// usage is what one group or one member holds.
type usage struct{ count, bytes int }

// tally counts what each owner holds. The zero value is ready to use. The caller provides the lock.
type tally struct {
	groups  map[string]*usage
	members map[Owner]*usage
}

// holding is one item in a tally.
type holding struct {
	owner         Owner
	group, member *usage
}

func (t *tally) add(owner Owner) holding {
	if t.groups == nil {
		t.groups = map[string]*usage{}
		t.members = map[Owner]*usage{}
	}
	return holding{owner, increment(t.groups, owner.Group), increment(t.members, owner)}
}

func increment[K comparable](usages map[K]*usage, key K) *usage {
	u := usages[key]
	if u == nil {
		u = new(usage)
		usages[key] = u
	}
	u.count++
	return u
}

func (t *tally) remove(h holding) {
	h.group.count--
	if h.group.count == 0 {
		delete(t.groups, h.owner.Group)
	}
	h.member.count--
	if h.member.count == 0 {
		delete(t.members, h.owner)
	}
}

// compareCounts is positive if h's owner holds more items than the other's.
func (h holding) compareCounts(other holding) int {
	return cmp.Or(cmp.Compare(h.group.count, other.group.count), cmp.Compare(h.member.count, other.member.count))
}

// compareBytes is positive if h's owner holds more memory than the other's.
func (h holding) compareBytes(other holding) int {
	return cmp.Or(cmp.Compare(h.group.bytes, other.group.bytes), cmp.Compare(h.member.bytes, other.member.bytes))
}
