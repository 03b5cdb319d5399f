package issuer

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// makerRevoked is the reason in the event of a token that was revoked together with the key that made it.
const makerRevoked = "key_revoked"

// RevokeMadeBy revokes the tokens of p's tenant that some keys made, given by their IDs. It adds the tokens, and the
// agents that enrolled with them, to answer. past has TOKEN_CREATED and TOKEN_USED events, from which it names the
// agents of the tokens that have no record any more.
func (s *Service) RevokeMadeBy(
	ctx context.Context, p access.Principal, keys map[string]bool, past []*apiv1.Event, answer *apiv1.Revocation,
) error {
	tokens, err := s.madeBy(ctx, p, keys)
	if err != nil {
		return err
	}
	for some := range slices.Chunk(tokens, access.RevocationCommit) {
		if err := s.revokeAll(ctx, p, some); err != nil {
			return err
		}
	}
	// A revoked token gets no more uses, so the lists of uses are complete.
	stored := map[string]bool{}
	for _, token := range tokens {
		stored[token.GetId()] = true
		answer.TokenCount++
		if len(answer.Tokens) < access.RevocationListed {
			listed := &apiv1.Descendant{Id: token.GetId(), TenantId: p.TenantID, CreatedBy: token.GetCreatedBy()}
			answer.Tokens = append(answer.Tokens, listed)
		}
		if err := s.listUses(ctx, p, token.GetId(), answer); err != nil {
			return err
		}
	}
	dropped := map[string]bool{}
	for _, e := range past {
		id := e.GetDetails()["token_id"]
		if e.GetType() == audit.TokenCreated && keys[access.MakerOf(e.GetActor())] && !stored[id] {
			dropped[id] = true
		}
	}
	for _, e := range past {
		if details := e.GetDetails(); e.GetType() == audit.TokenUsed && dropped[details["token_id"]] {
			agent := &apiv1.EnrolledAgent{ServerId: details["server_id"], TokenId: details["token_id"]}
			if err := s.listAgent(ctx, p, agent, e.GetActor(), answer); err != nil {
				return err
			}
		}
	}
	return nil
}

// madeBy reads the tokens that p may see and that one of the keys made.
func (s *Service) madeBy(ctx context.Context, p access.Principal, keys map[string]bool) ([]*apiv1.Token, error) {
	var tokens []*apiv1.Token
	all := store.Range{Prefix: tokenRecords, Limit: paging.DefaultPageSize}
	for r, err := range store.All(ctx, s.store, store.PartitionOf(p.TenantID), all) {
		if err != nil {
			return nil, err
		}
		record := new(recordv1.Token)
		genuine := macrecord.Decode(s.keys, r.Key, r.Value, record) == nil
		if token := record.GetToken(); genuine && maySee(p, token) && keys[access.MakerOf(token.GetCreatedBy())] {
			token.Labels = nil // They can be large, and there may be many tokens.
			tokens = append(tokens, token)
		}
	}
	return tokens, nil
}

func (s *Service) revokeAll(ctx context.Context, p access.Principal, tokens []*apiv1.Token) error {
	var keys []string
	for _, token := range tokens {
		if !isRevoked(token) {
			keys = append(keys, tokenRecords+token.GetId())
		}
	}
	return store.Update(ctx, s.store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		if err := tx.Fetch(ctx, keys...); err != nil {
			return err
		}
		for _, key := range keys {
			record := new(recordv1.Token)
			found, err := macrecord.Load(ctx, s.keys, tx, key, record)
			if err == nil && found && !isRevoked(record.GetToken()) {
				err = revoke(s.keys, tx, record, p.Actor(), makerRevoked)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// listUses adds to answer the agents that have a use of a token.
func (s *Service) listUses(ctx context.Context, p access.Principal, tokenID string, answer *apiv1.Revocation) error {
	all := store.Range{Prefix: reservationsOf(tokenID), Limit: paging.DefaultPageSize}
	for r, err := range store.All(ctx, s.store, store.PartitionOf(p.TenantID), all) {
		if err != nil {
			return err
		}
		use := new(recordv1.Reservation)
		if macrecord.Decode(s.keys, r.Key, r.Value, use) != nil {
			continue
		}
		// Only a use that is not bound has a name. Its agent may be joining the fleet at this moment.
		agent := &apiv1.EnrolledAgent{ServerId: use.GetServerId(), TokenId: tokenID, Name: use.GetName()}
		if err := s.listAgent(ctx, p, agent, audit.ByAgent(strings.TrimPrefix(r.Key, all.Prefix)), answer); err != nil {
			return err
		}
	}
	return nil
}

// listAgent adds to answer the agent that an actor names, with the name that it has in the fleet. It leaves out an
// agent that is not in the fleet and has no name already, and one that p may not see.
func (s *Service) listAgent(
	ctx context.Context, p access.Principal, agent *apiv1.EnrolledAgent, actor string, answer *apiv1.Revocation,
) error {
	record, err := s.agentAt(ctx, p.TenantID, agent.GetServerId())
	if err != nil {
		return err
	}
	if a := record.GetAgent(); a != nil && audit.ByAgent(a.GetAgentId()) == actor {
		if !p.MaySee(a.GetLabels()) {
			return nil
		}
		agent.Name = cmp.Or(a.GetName(), a.GetServerId())
	}
	if agent.GetName() == "" {
		return nil
	}
	agent.TenantId = p.TenantID
	answer.AgentCount++
	if len(answer.Agents) < access.RevocationListed {
		answer.Agents = append(answer.Agents, agent)
	}
	return nil
}
