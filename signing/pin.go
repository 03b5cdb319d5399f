package signing

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Pin identifies an installation. It is the SHA-256 of the SubjectPublicKeyInfo of the installation's root
// certificate, so a key rotation does not change it.
type Pin [sha256.Size]byte

// String returns the pin as 64 hex digits.
func (p Pin) String() string { return hex.EncodeToString(p[:]) }

// ParsePin reads what [Pin.String] returns. It accepts either case, colons between the digits, and white space
// around them.
func ParsePin(text string) (Pin, error) {
	raw, err := hex.DecodeString(strings.ReplaceAll(strings.TrimSpace(text), ":", ""))
	if err != nil || len(raw) != sha256.Size {
		return Pin{}, fault.New(fault.InvalidArgs, "a pin is %d hex digits", 2*sha256.Size)
	}
	return Pin(raw), nil
}

// PinOf returns the pin of a root certificate.
func PinOf(root *x509.Certificate) Pin { return sha256.Sum256(root.RawSubjectPublicKeyInfo) }

// PinOfPEM returns the pin of the first self-signed certificate in PEM text, such as a gateway's ca.pem or the CA
// of a client's profile.
func PinOfPEM(text []byte) (Pin, error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil && cert.CheckSignatureFrom(cert) == nil {
			return PinOf(cert), nil
		}
	}
	return Pin{}, fault.New(fault.InvalidArgs, "the text holds no root certificate in PEM; use the gateway's ca.pem")
}
