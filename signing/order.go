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

const (
	orderKind = "order"
	// SaltBytes is the size of the salt of an order's secrets.
	SaltBytes = 32
)

// SignOrder serialises an order and signs it.
func SignOrder(key crypto.Signer, order *agentv1.Order) (*agentv1.SignedOrder, error) {
	data, err := proto.Marshal(order)
	if err != nil {
		return nil, fmt.Errorf("encoding the order: %w", err)
	}
	return Countersign(key, &agentv1.SignedOrder{Order: data})
}

// Countersign returns the order with one more signature.
func Countersign(key crypto.Signer, signed *agentv1.SignedOrder) (*agentv1.SignedOrder, error) {
	sig, err := signature.Sign(key, orderKind, signed.GetOrder())
	if err != nil {
		return nil, err
	}
	mine := &agentv1.OrderSignature{PublicKey: PublicKey(key), Signature: sig}
	return &agentv1.SignedOrder{
		Order:      signed.GetOrder(),
		Signatures: append([]*agentv1.OrderSignature{mine}, signed.GetSignatures()...),
	}, nil
}

// OpenOrder decodes an order that one of the keys has signed.
func OpenOrder(signed *agentv1.SignedOrder, keys ...[]byte) (*agentv1.Order, error) {
	signatures := signed.GetSignatures()
	for _, key := range keys {
		// Only a key's first signature counts, so a long list cannot buy more work.
		i := slices.IndexFunc(signatures, func(s *agentv1.OrderSignature) bool { return bytes.Equal(s.GetPublicKey(), key) })
		if i >= 0 && signature.Verify(orderKind, signed.GetOrder(), signatures[i].GetSignature(), key) {
			return ReadOrder(signed)
		}
	}
	return nil, fault.New(fault.InvalidSignature, "the order was changed, or no trusted key signed it")
}

// ReadOrder decodes an order without verifying it, for display.
func ReadOrder(signed *agentv1.SignedOrder) (*agentv1.Order, error) {
	order := new(agentv1.Order)
	if err := proto.Unmarshal(signed.GetOrder(), order); err != nil {
		return nil, fault.Field("order", "is malformed: %w", err)
	}
	return order, nil
}

// NewSecrets wraps whole args under a fresh salt.
func NewSecrets(args []byte) *agentv1.Secrets {
	salt := make([]byte, SaltBytes)
	_, _ = rand.Read(salt) // never fails
	return &agentv1.Secrets{Salt: salt, ArgsJson: string(args)}
}

// SecretsHash is what an order holds in place of its secrets. It is nil for none,
// and for a salt of the wrong size, which could shift bytes in or out of the args.
func SecretsHash(s *agentv1.Secrets) []byte {
	if len(s.GetSalt()) != SaltBytes {
		return nil
	}
	sum := sha256.Sum256([]byte(string(s.GetSalt()) + s.GetArgsJson()))
	return sum[:]
}
