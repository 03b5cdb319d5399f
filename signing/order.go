package signing

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// SignOrder serialises an order and signs it with an Ed25519 key.
func SignOrder(key crypto.Signer, order *agentv1.Order) (*agentv1.SignedOrder, error) {
	data, err := proto.Marshal(order)
	if err != nil {
		return nil, fmt.Errorf("encoding the order: %w", err)
	}
	return signature.Countersign(key, &agentv1.SignedOrder{Order: data})
}

// OpenOrder verifies that one of the Ed25519 public keys has signed an order, and then decodes the order. The
// caller must still check that the order names the right server and has not expired.
func OpenOrder(signed *agentv1.SignedOrder, keys ...[]byte) (*agentv1.Order, error) {
	signatures := signed.GetSignatures()
	for _, key := range keys {
		// Only a key's first signature is verified, so a long list of signatures cannot cause more work.
		i := slices.IndexFunc(signatures, func(s *agentv1.OrderSignature) bool { return bytes.Equal(s.GetPublicKey(), key) })
		if i >= 0 && signature.Verify(signature.OrderKind, signed.GetOrder(), signatures[i].GetSignature(), key) {
			return ReadOrder(signed)
		}
	}
	return nil, fault.New(fault.InvalidSignature, "the order was changed, or no trusted key signed it")
}

// ReadOrder decodes an order without verifying it. Use [OpenOrder] before you act on an order.
func ReadOrder(signed *agentv1.SignedOrder) (*agentv1.Order, error) {
	order := new(agentv1.Order)
	if err := proto.Unmarshal(signed.GetOrder(), order); err != nil {
		return nil, fault.Field("order", "is malformed: %w", err)
	}
	return order, nil
}

// NewSecrets pairs a command's complete args, secrets included, with a new random salt.
func NewSecrets(args []byte) *agentv1.Secrets {
	salt := make([]byte, signature.SaltBytes)
	_, _ = rand.Read(salt) // never fails
	return &agentv1.Secrets{Salt: salt, ArgsJson: string(args)}
}

// SecretsHash returns the hash that an order holds in place of its secrets. It returns nil if s is nil. It also
// returns nil if the salt has the wrong size, because bytes could then be moved between the salt and the args.
func SecretsHash(s *agentv1.Secrets) []byte {
	if len(s.GetSalt()) != signature.SaltBytes {
		return nil
	}
	sum := sha256.Sum256([]byte(string(s.GetSalt()) + s.GetArgsJson()))
	return sum[:]
}
