package frames

import (
	"crypto"
	"time"

	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
)

const proofKind = "key-proof"

// Prove signs a certificate request and the current time with an agent's identity key.
func Prove(key crypto.Signer, csr []byte, now time.Time) (*agentv1.KeyProof, error) {
	timestamp := Timestamp(now)
	sig, err := signature.Sign(key, proofKind, append([]byte(timestamp+"\x00"), csr...))
	return &agentv1.KeyProof{Timestamp: timestamp, Signature: sig}, err
}

// CheckProof verifies the signature and the timestamp of a proof from Prove.
func CheckProof(proof *agentv1.KeyProof, key, csr []byte, now time.Time) error {
	if !signature.Verify(proofKind, append([]byte(proof.GetTimestamp()+"\x00"), csr...), proof.GetSignature(), key) {
		return fault.New(fault.InvalidSignature, "the request for a certificate is not signed by the agent's identity key")
	}
	_, err := CheckTimestamp(proof.GetTimestamp(), now)
	return err
}
