package signing

import (
	"crypto"

	"github.com/yakgate/yakgate/internal/base/signature"
)

const packageKind = "package"

// SignPackage signs a package's SHA-256 with an Ed25519 release key.
func SignPackage(key crypto.Signer, sha256 []byte) ([]byte, error) {
	return signature.Sign(key, packageKind, sha256)
}

// VerifyPackage reports whether one of the Ed25519 public keys has signed a package's SHA-256.
func VerifyPackage(sha256, sig []byte, keys ...[]byte) bool {
	return signature.Verify(packageKind, sha256, sig, keys...)
}
