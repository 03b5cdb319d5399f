package issuer

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	defaultTokenTTL = time.Hour
	// tagAt is where a token's random bytes end and a MAC of them begins. The MAC lets a gateway refuse a forged token
	// without reading the store.
	tagAt = 18
)

func (s *Service) tag(t enrollment.Token) []byte {
	return s.keys.MAC("token", t.Secret[:tagAt])[:len(t.Secret)-tagAt]
}

// hasTag accepts a tag under a retired store secret too, because a token that has been handed out cannot get another.
// The tag grants nothing. A token works only if the store has its hash, in a record under a trusted secret.
func (s *Service) hasTag(t enrollment.Token) bool {
	tag := t.Secret[tagAt:]
	return slices.ContainsFunc(s.keys.Digests("token", t.Secret[:tagAt]), func(mac []byte) bool {
		return hmac.Equal(tag, mac[:len(tag)])
	})
}

// storedHash is what the store keeps of a token's secret.
func storedHash(t enrollment.Token) []byte {
	sum := sha256.Sum256(t.Secret[:])
	return sum[:]
}

// CreateToken makes a token for the caller's tenant.
func (s *Service) CreateToken(ctx context.Context, p access.Principal, req *apiv1.CreateTokenRequest) (*apiv1.CreateTokenResponse, error) {
	token, err := tokenFor(p, req)
	if err != nil {
		return nil, err
	}
	if token.ServerId != "" && !token.Replace {
		holder, err := s.agentAt(ctx, p.TenantID, token.ServerId)
		switch {
		case err != nil:
			return nil, err
		case holder != nil && p.Restricted():
			return nil, serverIDTaken(token.ServerId)
		case holder != nil:
			return nil, remedy.ServerIDInUse.Of(fault.New(fault.Conflict, "the server ID %s belongs to the agent %q",
				token.ServerId, holder.GetAgent().GetName()))
		}
		if err := s.checkNotExpected(ctx, p, serverOf(token)); err != nil {
			return nil, err
		}
	}
	secret := enrollment.Token{Pin: s.keys.Pin()}
	secret.Secret[0] = store.Shard(p.TenantID)
	_, _ = rand.Read(secret.Secret[1:tagAt]) // never fails
	copy(secret.Secret[tagAt:], s.tag(secret))
	token.Id = secret.ID()
	details := map[string]string{
		"token_id": token.Id, "uses": fmt.Sprint(token.Uses), "expires_at": token.ExpiresAt.AsTime().Format(time.RFC3339),
	}
	if token.Protocol != fleet.Native {
		details["protocol"] = token.Protocol
	}
	if token.ServerId != "" {
		details["server_id"] = token.ServerId
		details["replace"] = fmt.Sprint(token.Replace)
	}
	for key, value := range token.Labels {
		details["label/"+key] = value
	}
	save := func(tx *store.Txn) error {
		for _, key := range indexKeys(token) {
			tx.Put(key, []byte(token.Id))
		}
		audit.Append(tx, &apiv1.Event{Type: audit.TokenCreated, TenantId: p.TenantID, Actor: p.Actor(), Details: details})
		return macrecord.Save(s.keys, tx, tokenRecords+token.Id, &recordv1.Token{Token: token, Hash: storedHash(secret)})
	}
	undo := func(tx *store.Txn) error {
		return revoke(s.keys, tx, &recordv1.Token{Token: token, Hash: storedHash(secret)}, audit.ByGateway, makerRevoked)
	}
	err = access.StoreCredential(ctx, s.store, s.keys, p, save, undo)
	if err != nil {
		return nil, err
	}
	return &apiv1.CreateTokenResponse{Token: token, Secret: secret.Text()}, nil
}

// CheckRequest makes the checks of CreateToken that do not need the store. It returns when the token would expire.
func CheckRequest(p access.Principal, req *apiv1.CreateTokenRequest) (expires time.Time, err error) {
	token, err := tokenFor(p, req)
	return token.GetExpiresAt().AsTime(), err
}

// tokenFor returns the token that a request asks for, without an ID. It fails if p may not make that token.
func tokenFor(p access.Principal, req *apiv1.CreateTokenRequest) (*apiv1.Token, error) {
	now := time.Now()
	ttl := defaultTokenTTL
	if req.GetTtl() != nil {
		ttl = req.GetTtl().AsDuration()
	}
	token := &apiv1.Token{
		TenantId: p.TenantID, State: apiv1.TokenState_TOKEN_STATE_ACTIVE, Labels: req.GetLabels(),
		Uses: cmp.Or(req.GetUses(), 1), Replace: req.GetReplace(),
		Protocol:  cmp.Or(strings.ToLower(strings.TrimSpace(req.GetProtocol())), fleet.Native),
		CreatedBy: p.Actor(), CreatedAt: timestamppb.New(now), ExpiresAt: timestamppb.New(now.Add(ttl)),
	}
	if req.GetServerId() != "" {
		id, err := uuid.Parse(strings.TrimSpace(req.GetServerId()))
		if err != nil {
			return nil, fault.Field("server_id", "%.80q is not a UUID", req.GetServerId())
		}
		token.ServerId = id.String()
	}
	if err := selector.CheckLabels(token.Labels); err != nil {
		return nil, err
	}
	switch {
	case token.Protocol != fleet.Native && token.Protocol != fleet.OpAMP:
		return nil, fault.Field("protocol", "%.80q takes no tokens; use %s or %s", req.GetProtocol(), fleet.Native, fleet.OpAMP)
	case token.Protocol != fleet.Native && token.ServerId != "":
		return nil, fault.Field("server_id", "is only for native agents; that of an OpAMP agent comes from its instance UID")
	case token.Protocol != fleet.Native && req.GetInstall():
		return nil, fault.Field("install", "is only for native agents")
	case req.GetInstallOptions() != nil && !req.GetInstall():
		return nil, fault.Field("install_options", "needs install")
	case token.Uses > 1 && req.GetInstallOptions().GetName() != "":
		return nil, fault.Field("name", "is for one server, and the token enrols %d; leave it out", token.Uses)
	case ttl <= 0 || ttl > access.CredentialLife:
		return nil, fault.Field("ttl", "must be positive and at most %s", access.CredentialLife)
	case token.ServerId != "" && token.Uses > 1:
		return nil, fault.Field("uses", "a token with a server_id enrols one host; make a token for each")
	case token.ServerId == "" && token.Replace:
		return nil, fault.Field("replace", "needs the server_id of the host that is replaced")
	case p.Restricted() && token.Replace:
		// By the time that the token is used, that server may not match the key's selector.
		return nil, fault.New(fault.Forbidden, "an API key with a selector cannot replace an agent; use one without")
	case !p.MaySee(token.Labels):
		return nil, fault.New(fault.Forbidden, "the API key %q reaches only agents that match %q; give the token labels that do", p.Name, p.Selector)
	}
	return token, nil
}

// ListTokens returns a page of tokens, newest first. A key with a selector sees
// those whose labels match it, so its pages may be short.
func (s *Service) ListTokens(ctx context.Context, p access.Principal, req *apiv1.ListTokensRequest) (*apiv1.ListTokensResponse, error) {
	partition := store.PartitionOf(p.TenantID)
	r := store.Range{Prefix: tokensOf(p.TenantID), Reverse: true}
	index, next, err := store.Page(ctx, s.store, partition, r, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	page := &apiv1.ListTokensResponse{NextPageToken: next}
	if len(index) == 0 {
		return page, nil
	}
	stored, err := s.store.Get(ctx, partition, tokenKeys(index)...)
	if err != nil {
		return nil, err
	}
	// The tokens are much larger than their index entries, so they may not all fit on the page.
	budget := paging.NewBudget(req.GetPageSize())
	stored, more := paging.Fit(budget, stored, func(r store.Record) int { return len(r.Value) })
	if more {
		page.NextPageToken = r.PageToken(index[len(stored)-1].Key)
	}
	for _, found := range stored {
		// A forged record is skipped, so that it cannot hide the genuine ones.
		record := new(recordv1.Token)
		if macrecord.Decode(s.keys, found.Key, found.Value, record) == nil && maySee(p, record.GetToken()) {
			page.Tokens = append(page.Tokens, withState(record.GetToken()))
		}
	}
	return page, nil
}

// RevokeToken stops enrolments with a token. That includes the agents that have a certificate but have not yet
// connected. It may be repeated.
func (s *Service) RevokeToken(ctx context.Context, p access.Principal, req *apiv1.RevokeTokenRequest) (*apiv1.Token, error) {
	id, err := s.tokenIDOf(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	// The text is not repeated in the error: it may be most of a token.
	missing := remedy.NoSuchToken.Of(fault.New(fault.NotFound, "there is no token with that ID"))
	if !isTokenID(id) {
		return nil, missing
	}
	record := new(recordv1.Token)
	err = store.Update(ctx, s.store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		found, err := macrecord.Load(ctx, s.keys, tx, tokenRecords+id, record)
		switch {
		case err != nil:
			return err
		case !found || !maySee(p, record.GetToken()):
			return missing
		case isRevoked(record.GetToken()):
			tx.Confirm()
			return nil
		}
		return revoke(s.keys, tx, record, p.Actor(), "asked")
	})
	if err != nil {
		return nil, err
	}
	return record.GetToken(), nil
}

// tokenIDOf takes a token's ID, a prefix that only one of the tokens that p sees has, or the token itself.
func (s *Service) tokenIDOf(ctx context.Context, p access.Principal, text string) (string, error) {
	if secret, err := enrollment.ParseToken(text); err == nil {
		return secret.ID(), nil
	}
	return access.CompleteID(ctx, s.store, p, "token", tokenRecords, text, func(r store.Record) bool {
		record := new(recordv1.Token)
		return macrecord.Decode(s.keys, r.Key, r.Value, record) == nil && maySee(p, record.GetToken())
	})
}

// VoidTokens revokes every token that could still enrol an agent, and returns their number. It is for a restored store,
// which has lost later uses and revocations. A token for external agents is made to expire instead, because the agents
// that have enrolled go on sending it.
func VoidTokens(ctx context.Context, s store.Store, keys *keyring.Keyring) (int, error) {
	voided := 0
	for p := range store.Partition(store.Partitions) {
		for found, err := range store.All(ctx, s, p, store.Range{Prefix: tokenRecords, Limit: paging.PageSize}) {
			if err != nil {
				return voided, err
			}
			err := store.Update(ctx, s, p, func(tx *store.Txn) error {
				record := new(recordv1.Token)
				if _, err := macrecord.Load(ctx, keys, tx, found.Key, record); err != nil || !canEnrol(record.GetToken()) {
					return err
				}
				tx.AfterCommit(func() { voided++ })
				if protocolOf(record.GetToken()) != fleet.Native {
					record.Token.ExpiresAt = timestamppb.Now()
					return macrecord.Save(keys, tx, found.Key, record)
				}
				return revoke(keys, tx, record, audit.ByGateway, "restore")
			})
			if err != nil && !fault.Is(err, fault.InvalidSignature) { // a forged token is void already
				return voided, err
			}
		}
	}
	return voided, nil
}

// canEnrol reports whether another agent could still bind with a token. A reserved use outlasts the token's expiry.
func canEnrol(token *apiv1.Token) bool {
	if isRevoked(token) || token.GetBound() >= token.GetUses() {
		return false
	}
	return !isExpired(token, 0) || token.GetBound() != token.GetReserved()
}

func revoke(keys *keyring.Keyring, tx *store.Txn, record *recordv1.Token, actor, reason string) error {
	token := record.GetToken()
	token.State = apiv1.TokenState_TOKEN_STATE_REVOKED
	audit.Append(tx, &apiv1.Event{
		Type: audit.TokenRevoked, TenantId: token.GetTenantId(), Actor: actor,
		Details: map[string]string{"token_id": token.GetId(), "reason": reason},
	})
	return macrecord.Save(keys, tx, tokenRecords+token.GetId(), record)
}

// genuine parses a token, and checks without the store that a gateway of this installation made it.
func (s *Service) genuine(text string) (enrollment.Token, error) {
	secret, err := enrollment.ParseToken(text)
	switch {
	case err != nil:
		return secret, fault.From(err).With("reason", "mistyped")
	case secret.Pin != s.keys.Pin():
		return secret, refuse("other_installation", "the token is for another installation; check the gateway's address, or %s", newToken)
	case !s.hasTag(secret):
		return secret, unknownToken()
	}
	return secret, nil
}

// find reads a token's record. It refuses a token that is for another protocol.
func (s *Service) find(ctx context.Context, secret enrollment.Token, protocol string) (*apiv1.Token, error) {
	record := new(recordv1.Token)
	partition := store.PartitionOfShard(secret.Secret[0])
	if _, err := macrecord.Read(ctx, s.keys, s.store, partition, tokenRecords+secret.ID(), record); err != nil {
		return nil, err
	}
	if !hmac.Equal(record.GetHash(), storedHash(secret)) {
		return nil, unknownToken()
	}
	if token := record.GetToken(); protocolOf(token) != protocol {
		return nil, refuse("other_protocol", "token %s is for %s agents; make one with `yakgate token create --protocol %s`",
			token.GetId(), protocolOf(token), protocol)
	}
	return record.GetToken(), nil
}

func unknownToken() error {
	return refuse("unknown", "this gateway does not know the token, which was spent or expired long ago, "+
		"or is newer than a backup that was restored; %s", newToken)
}

func revokedToken(token *apiv1.Token) error {
	return refuse("revoked", "token %s was revoked, by an operator or by a restore; %s", token.GetId(), newToken)
}

func usedUpToken(token *apiv1.Token) error {
	return refuse("used", "token %s is used up: it was good for %d; %s", token.GetId(), token.GetUses(), newToken)
}

func expiredToken(token *apiv1.Token) error {
	at := token.GetExpiresAt().AsTime().Format(time.RFC3339)
	return refuse("expired", "token %s expired at %s; %s", token.GetId(), at, newToken)
}

func maySee(p access.Principal, token *apiv1.Token) bool {
	return token.GetTenantId() == p.TenantID && p.MaySee(token.GetLabels())
}

func protocolOf(token *apiv1.Token) string { return cmp.Or(token.GetProtocol(), fleet.Native) }

func isRevoked(token *apiv1.Token) bool {
	return token.GetState() == apiv1.TokenState_TOKEN_STATE_REVOKED
}

func isExpired(token *apiv1.Token, grace time.Duration) bool {
	return time.Since(token.GetExpiresAt().AsTime()) >= grace
}

func withState(token *apiv1.Token) *apiv1.Token {
	switch {
	case isRevoked(token):
	case token.GetReserved() >= token.GetUses():
		token.State = apiv1.TokenState_TOKEN_STATE_USED
	case isExpired(token, 0):
		token.State = apiv1.TokenState_TOKEN_STATE_EXPIRED
	}
	return token
}

// tokenKeys returns the keys of the tokens that some index entries name.
func tokenKeys(index []store.Record) []string {
	keys := make([]string, len(index))
	for i, entry := range index {
		keys[i] = tokenRecords + string(entry.Value)
	}
	return keys
}
