// Package signing makes and checks the protocol's signatures.
//
// A signature always covers the exact bytes that travel, behind a prefix that
// names their kind. Nothing is encoded again to be verified, and bytes signed as
// one kind never verify as another.
package signing

import (
	"crypto"
	"crypto/ed25519"
)

// PublicKey is the public half of an Ed25519 key, or nil for any other.
func PublicKey(key crypto.Signer) []byte {
	public, _ := key.Public().(ed25519.PublicKey)
	return public
}
