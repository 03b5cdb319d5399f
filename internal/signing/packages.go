package signing

import "crypto"

const packageKind = "package"

// SignPackage signs a package's SHA-256 with a release key.
func SignPackage(key crypto.Signer, sha256 []byte) ([]byte, error) {
	return Sign(key, packageKind, sha256)
}

// VerifyPackage reports whether one of the keys has signed a package's SHA-256.
func VerifyPackage(sha256, signature []byte, keys ...[]byte) bool {
	return Verify(packageKind, sha256, signature, keys...)
}
