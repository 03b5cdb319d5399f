package signature

import (
	"crypto"
	"crypto/ed25519"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	// OrderKind is the kind as which an order is signed.
	OrderKind = "order"
	// SaltBytes is the size of the salt of an order's secrets.
	SaltBytes = 32
)

// Countersign returns a copy of a signed order with one more signature. It does not verify the existing ones.
func Countersign(key crypto.Signer, signed *agentv1.SignedOrder) (*agentv1.SignedOrder, error) {
	sig, err := Sign(key, OrderKind, signed.GetOrder())
	if err != nil {
		return nil, err
	}
	public, _ := key.Public().(ed25519.PublicKey)
	added := &agentv1.OrderSignature{PublicKey: public, Signature: sig}
	return &agentv1.SignedOrder{
		Order:      signed.GetOrder(),
		Signatures: append([]*agentv1.OrderSignature{added}, signed.GetSignatures()...),
	}, nil
}
