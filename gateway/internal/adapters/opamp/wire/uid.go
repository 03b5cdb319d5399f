package wire

import (
	"math/big"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	ulidLength = 26
	// A ULID is a number in base 32, with other digits than math/big's.
	ulidDigits = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	bigDigits  = "0123456789abcdefghijklmnopqrstuv"
)

// UID is an agent's instance UID. Both forms spell 128 bits, so an agent that is upgraded from one to the other keeps
// its identity.
type UID struct {
	Bits [16]byte
	// ULID says that the agent writes it as 26 characters, and not as 16 bytes.
	ULID bool
}

// ParseUID reads either form.
func ParseUID(data []byte) (UID, error) {
	var uid UID
	if len(data) == len(uid.Bits) {
		return UID{Bits: [16]byte(data)}, nil
	}
	if len(data) == ulidLength {
		digits := translate(strings.ToUpper(string(data)), ulidDigits, bigDigits)
		if n, ok := new(big.Int).SetString(digits, 32); ok && len(digits) == ulidLength && n.BitLen() <= 128 {
			n.FillBytes(uid.Bits[:])
			uid.ULID = true
			return uid, nil
		}
	}
	return uid, fault.Field("instance_uid", "must be 16 bytes, or a ULID of %d characters; these %d bytes are neither", ulidLength, len(data))
}

// Bytes is the UID as its agent writes it.
func (u UID) Bytes() []byte {
	if u.ULID {
		return []byte(u.String())
	}
	return u.Bits[:]
}

// String is a UUID or a ULID, as the agent's own logs have it.
func (u UID) String() string {
	if !u.ULID {
		return uuid.UUID(u.Bits).String()
	}
	digits := translate(new(big.Int).SetBytes(u.Bits[:]).Text(32), bigDigits, ulidDigits)
	return strings.Repeat("0", ulidLength-len(digits)) + digits
}

// translate rewrites text from one alphabet of digits to another. It drops the characters that are not in from.
func translate(text, from, to string) string {
	return strings.Map(func(r rune) rune {
		if i := strings.IndexRune(from, r); i >= 0 {
			return rune(to[i])
		}
		return -1
	}, text)
}
