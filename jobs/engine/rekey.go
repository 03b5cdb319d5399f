package engine

import (
	"context"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// RekeyRules says how jobs move to new keys. A job that may still be sent gets its secrets encrypted again, and its
// order signed again.
func RekeyRules(s store.Store, keys *keyring.Keyring) []rekey.Rule {
	k := rekeyer{s, keys}
	return []rekey.Rule{
		{Prefix: jobPrefix, Rewrite: k.job}, {Prefix: orderPrefix, Rewrite: k.order}, {Prefix: secretsPrefix, Rewrite: k.secrets},
		{Prefix: resultPrefix}, {Prefix: "output/"}, {Prefix: "list/"}, {Prefix: "lane/"}, {Prefix: duePrefix},
		{Prefix: certificatePrefix},
	}
}

type rekeyer struct {
	store store.Store
	keys  *keyring.Keyring
}

func (k rekeyer) job(_ context.Context, _ store.Partition, r store.Record) ([]byte, error) {
	e := &entry{Job: new(recordv1.Job), id: strings.TrimPrefix(r.Key, jobPrefix)}
	readable := store.Decode(r, e.Job) == nil
	if !readable || jobs.Final(e.state()) {
		return nil, nil
	}
	moved, signed := k.keys.Reencrypt(e.GetSealedSecrets(), secretsContext(e)), k.signAgain(e.GetOrder())
	if moved == nil && signed == nil {
		return nil, nil
	}
	if moved != nil {
		e.SealedSecrets = moved
	}
	if signed != nil {
		e.Order = signed
	}
	value, err := proto.Marshal(e.Job)
	return store.Pack(value), err
}

func (k rekeyer) order(ctx context.Context, _ store.Partition, r store.Record) ([]byte, error) {
	e, err := k.unfinishedJob(ctx, strings.TrimPrefix(r.Key, orderPrefix))
	part := new(recordv1.JobOrder)
	if e == nil || store.Decode(r, part) != nil {
		return nil, err
	}
	part.Order = k.signAgain(part.GetOrder())
	if part.GetOrder() == nil {
		return nil, nil
	}
	return proto.Marshal(part)
}

func (k rekeyer) secrets(ctx context.Context, _ store.Partition, r store.Record) ([]byte, error) {
	e, err := k.unfinishedJob(ctx, strings.TrimPrefix(r.Key, secretsPrefix))
	if e == nil {
		return nil, err
	}
	return k.keys.Reencrypt(r.Value, secretsContext(e)), nil
}

// unfinishedJob returns nil for a job that is final or gone.
func (k rekeyer) unfinishedJob(ctx context.Context, id string) (*entry, error) {
	record, err := readState(ctx, k.store, id)
	switch {
	case fault.Is(err, fault.NotFound) || jobs.Final(record.GetJob().GetState()):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return &entry{Job: record, id: id}, nil
}

// signAgain returns nil for an order that has the active key's signature already. It also does so for one that no
// trusted key signed, whose job fails when it is due to be sent.
func (k rekeyer) signAgain(order *agentv1.SignedOrder) *agentv1.SignedOrder {
	signed, err := k.keys.SignWithActiveKey(order)
	if err != nil || signed == order {
		return nil
	}
	return signed
}
