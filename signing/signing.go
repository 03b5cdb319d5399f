// Package signing makes and verifies the signatures of yakgate's agent protocol. It does no I/O.
//
// An order says which command one server may run, with which args, and until when. Sign one with [SignOrder] and
// verify it with [OpenOrder]. Secret args stay out of the order, which holds only their salted hash: see
// [NewSecrets] and [SecretsHash]. A backend that uses the Go client needs none of these, because the client's
// WithOrderKey option signs every order.
//
// A package is a file that is rolled out to agents, such as a new yak-agent. Sign its SHA-256 with [SignPackage]
// and verify the signature with [VerifyPackage].
//
// A [Pin] identifies an installation by its root certificate. With a pin, [VerifyGateway] authenticates a gateway,
// and package receipt verifies a receipt or an audit export. [OpenBundle] returns the public keys that the root has
// signed, and [IdentityOf] reads an agent's certificate.
//
// Orders and packages are signed with Ed25519. A signature covers the exact bytes that are sent, after a prefix
// that names their kind. So nothing is encoded a second time to be verified, and bytes that were signed as one kind
// never verify as another.
package signing

import (
	"crypto"
	"crypto/ed25519"
)

// PublicKey returns the public half of an Ed25519 key, in the form that [OpenOrder] and [VerifyPackage] take. It
// returns nil for any other kind of key.
func PublicKey(key crypto.Signer) []byte {
	public, _ := key.Public().(ed25519.PublicKey)
	return public
}
