package enrollment

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/signing"
)

const tokenPrefix = "yakt1_"

// Token is an enrolment token. It carries the root's pin, so that an agent's
// first contact is authenticated in both directions.
type Token struct {
	Pin    signing.Pin
	Secret [24]byte
}

// ID names the token in lists and logs. Its 16 hex digits are the secret's first byte, which is public and says where
// the gateway stores the token, and then the start of the secret's SHA-256.
func (t Token) ID() string {
	sum := sha256.Sum256(t.Secret[:])
	return hex.EncodeToString(append([]byte{t.Secret[0]}, sum[:7]...))
}

// String is the ID, so that printing a token by mistake gives nothing away.
func (t Token) String() string { return t.ID() }

// Text is the token as users handle it. A checksum tells a typing mistake from a
// token that the gateway does not know.
func (t Token) Text() string {
	data := slices.Concat(t.Pin[:], t.Secret[:])
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(data)
}

// ParseToken reads a token's text, whatever space or byte order mark surrounds it.
func ParseToken(text string) (Token, error) {
	var t Token
	text = strings.TrimSpace(strings.TrimPrefix(text, "\uFEFF"))
	body, ok := strings.CutPrefix(text, tokenPrefix)
	if !ok {
		return t, fault.New(fault.Unauthorized,
			"that is not an enrolment token, which begins with %q; make one with `yakgate token create`", tokenPrefix)
	}
	data, err := base64.RawURLEncoding.DecodeString(body)
	size := len(t.Pin) + len(t.Secret)
	if err != nil || len(data) != size+crc32.Size ||
		binary.BigEndian.Uint32(data[size:]) != crc32.ChecksumIEEE(data[:size]) {
		return t, fault.New(fault.Unauthorized, "the token is mistyped or cut short; copy it again, whole")
	}
	copy(t.Pin[:], data)
	copy(t.Secret[:], data[len(t.Pin):])
	return t, nil
}
