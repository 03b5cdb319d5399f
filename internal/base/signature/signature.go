// Package signature signs bytes with Ed25519, behind a prefix that names their kind.
// Bytes that were signed as one kind never verify as another.
package signature

import (
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
)

// Covered returns the bytes that a signature covers: a prefix that names the kind, and then the data.
func Covered(kind string, data []byte) []byte {
	const prefix = "yakpanel.agent.v1/"
	covered := make([]byte, 0, len(prefix)+len(kind)+1+len(data))
	covered = append(append(covered, prefix...), kind...)
	return append(append(covered, 0), data...)
}

// Sign signs data as a kind with an Ed25519 key.
func Sign(key crypto.Signer, kind string, data []byte) ([]byte, error) {
	signature, err := key.Sign(nil, Covered(kind, data), crypto.Hash(0))
	if err != nil {
		return nil, fmt.Errorf("signing a %s: %w", kind, err)
	}
	return signature, nil
}

// Verify reports whether one of the Ed25519 keys signed data as a kind.
func Verify(kind string, data, signature []byte, keys ...[]byte) bool {
	covered := Covered(kind, data)
	for _, key := range keys {
		if len(key) == ed25519.PublicKeySize && ed25519.Verify(key, covered, signature) {
			return true
		}
	}
	return false
}

// BundleDigest returns the hash of a trust bundle that the root signs. The root's key is ECDSA, not Ed25519.
func BundleDigest(bundle []byte) []byte {
	sum := sha256.Sum256(Covered("trust-bundle", bundle))
	return sum[:]
}
