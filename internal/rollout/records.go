package rollout

import (
	"context"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The keys of roll-outs. Each value has a MAC or is encrypted. The last three keys are in
// the server's partition, and the others are in the tenant's.
//
//	item-revision/TENANT             rewritten with any item; its version invalidates cached catalogs
//	item/TENANT/CLASS/NAME           apiv1.Item
//	item-body/TENANT/NAME/VERSION    a configuration's text
//	rollout/TENANT/ID                apiv1.Rollout; IDs sort by time
//	rollout-wave/TENANT/ID/WAVE      recordv1.Wave
//	rollout-restore/TENANT/ID        recordv1.Restore
//	standing/TENANT/SERVER           recordv1.Standing
//	effective/TENANT/SERVER          recordv1.Effective
//	item-note/TENANT/SERVER/…        records of the code that delivers items
const (
	agentStatusPrefix = "standing/"
	revisionPrefix    = "item-revision/"
	rolloutPrefix     = "rollout/"
	restorePrefix     = "rollout-restore/"
	// topic is hinted in a tenant's partition by every change that may let one of its roll-outs advance.
	topic = "rollouts"
)

func itemPrefix(tenant string) string           { return "item/" + tenant + "/" }
func rolloutKey(tenant, id string) string       { return rolloutPrefix + tenant + "/" + id }
func restoreKey(tenant, id string) string       { return restorePrefix + tenant + "/" + id }
func agentStatusKey(server fleet.Server) string { return agentStatusPrefix + server.String() }
func effectiveKey(server fleet.Server) string   { return "effective/" + server.String() }

// NotesPrefix begins the keys in which the code that delivers items may keep records about a server.
// They are deleted when the server leaves the fleet, provided that it has made a report.
func NotesPrefix(server fleet.Server) string { return "item-note/" + server.String() + "/" }

func waveKey(tenant, id string, wave uint32) string {
	return "rollout-wave/" + tenant + "/" + id + "/" + store.Number(uint64(wave))
}

// ref names an item. Letter case makes no difference.
type ref struct {
	tenant string
	class  class
	name   string
}

func refOf(tenant, kind, name string) ref { return ref{tenant, kinds[Kind(kind)].class, name} }

func (r ref) key() string {
	return itemPrefix(r.tenant) + string(r.class) + "/" + strings.ToLower(r.name)
}

func (r ref) bodyKey(version string) string {
	return "item-body/" + r.tenant + "/" + strings.ToLower(r.name) + "/" + version
}

func (r ref) notFound() error {
	reason := remedy.NoSuchPackage
	if r.class == configs {
		reason = remedy.NoSuchConfig
	}
	return reason.Of(fault.New(fault.NotFound, "there is no %s %.140q", r.class, r.name))
}

// sees reports whether the caller may see an item or a roll-out that has the given scope.
func sees(p access.Principal, scope string) bool {
	made, err := selector.Parse(scope)
	return err == nil && made.Within(p.Selector)
}

// read reads a record with a MAC from a tenant's partition.
func (s *Service) read(ctx context.Context, tenant, key string, into proto.Message) (found bool, err error) {
	return macrecord.Read(ctx, s.Keys, s.Store, store.PartitionOf(tenant), key, into)
}

// item reads an item that the caller may see.
func (s *Service) item(ctx context.Context, p access.Principal, c class, name string) (*apiv1.Item, error) {
	at, item := ref{p.TenantID, c, name}, new(apiv1.Item)
	if checkName("name", name) != nil {
		return nil, at.notFound()
	}
	found, err := s.read(ctx, at.tenant, at.key(), item)
	if err == nil && (!found || !sees(p, item.GetScope())) {
		err = at.notFound()
	}
	return item, err
}

func (s *Service) body(ctx context.Context, at ref, v *apiv1.ItemVersion) ([]byte, error) {
	records, err := s.Store.Get(ctx, store.PartitionOf(at.tenant), at.bodyKey(v.GetVersion()))
	if err != nil {
		return nil, err
	}
	if records[0].Version == 0 {
		return nil, fault.Retry(fault.Unavailable,
			"the text of %s version %s is gone from the store; if it was not just deleted, restore a backup",
			at.name, v.GetVersion())
	}
	return s.Keys.Decrypt(records[0].Value, []byte(records[0].Key+v.GetDigest()))
}

func (s *Service) wave(ctx context.Context, tenant, id string, n uint32) (*recordv1.Wave, error) {
	wave := new(recordv1.Wave)
	found, err := s.read(ctx, tenant, waveKey(tenant, id, n), wave)
	if err == nil && !found {
		err = fault.New(fault.NotFound, "wave %d of roll-out %s is gone from the store; abort the roll-out if it is open", n, id)
	}
	return wave, err
}

// edit is an item and its latest roll-out inside a commit.
type edit struct {
	*Service
	ref
	tx    *store.Txn
	actor string
	// keyID is the caller's API key. It is empty in a driver's commit.
	keyID string
	// If there is no item yet, item has no name. If there is no roll-out, rollout has no ID.
	item    *apiv1.Item
	rollout *apiv1.Rollout
	dropped bool
}

// update changes an item and its roll-out in one commit.
func (s *Service) update(ctx context.Context, at ref, actor string, change func(*edit) error) (e *edit, err error) {
	err = store.Update(ctx, s.Store, store.PartitionOf(at.tenant), func(tx *store.Txn) error {
		e = &edit{Service: s, ref: at, tx: tx, actor: actor, item: new(apiv1.Item), rollout: new(apiv1.Rollout)}
		if _, err := macrecord.Load(ctx, s.Keys, tx, at.key(), e.item); err != nil {
			return err
		}
		if _, err := macrecord.Load(ctx, s.Keys, tx, rolloutKey(at.tenant, e.item.GetRolloutId()), e.rollout); err != nil {
			return err
		}
		item, rollout := proto.CloneOf(e.item), proto.CloneOf(e.rollout)
		if err := change(e); err != nil {
			return err
		}
		tx.Confirm()
		if r := e.rollout; !proto.Equal(rollout, r) {
			e.item.RolloutId = r.GetId()
			e.item.RolloutState = r.GetState()
			e.item.RolloutWave = r.GetWave()
			tx.Hint(topic, nil)
			if err := macrecord.Save(s.Keys, tx, rolloutKey(at.tenant, r.GetId()), r); err != nil {
				return err
			}
		}
		if proto.Equal(item, e.item) {
			return nil
		}
		tx.Put(revisionPrefix+at.tenant, nil)
		tx.Hint(topic, nil)
		if e.dropped {
			tx.Delete(at.key())
			return nil
		}
		return macrecord.Save(s.Keys, tx, at.key(), e.item)
	})
	return e, err
}

// change is update with the checks of a caller's rights. Unless create is set, the item must exist.
func (s *Service) change(
	ctx context.Context, p access.Principal, c class, name string, create bool, change func(*edit) error,
) (*edit, error) {
	if err := checkName("name", name); err != nil {
		return nil, err
	}
	if err := p.MayOrder(c.command()); err != nil {
		return nil, err
	}
	return s.update(ctx, ref{p.TenantID, c, name}, p.Actor(), func(e *edit) error {
		e.keyID = p.KeyID
		switch isNew := e.item.GetName() == ""; {
		case isNew && create:
			e.item.Name = name
			e.item.Scope = p.Selector.String()
			if err := e.checkItemLimit(ctx); err != nil {
				return err
			}
		case !isNew && sees(p, e.item.GetScope()):
		case create:
			return fault.New(fault.Forbidden, "the %s %q belongs to a key with a wider reach; choose another name", c, name)
		default:
			return e.notFound()
		}
		return change(e)
	})
}

func (e *edit) checkItemLimit(ctx context.Context) error {
	if err := e.tx.Fetch(ctx, revisionPrefix+e.tenant); err != nil {
		return err
	}
	items, err := e.tx.Scan(ctx, store.Range{Prefix: itemPrefix(e.tenant), Limit: MaxItems})
	if len(items) == MaxItems {
		return fault.New(fault.LimitExceeded, "a tenant may have %d configurations and packages; delete some", MaxItems)
	}
	return err
}
