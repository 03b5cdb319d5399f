package access

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const (
	secretPrefix = "yakk1_"
	// idBytes is how much of a key's hash is its ID.
	idBytes = 8
)

// secret is an API key. It contains its tenant's ID, which locates the key's record.
type secret struct {
	tenant uuid.UUID
	random [24]byte
}

func newSecret(tenant uuid.UUID) secret {
	s := secret{tenant: tenant}
	_, _ = rand.Read(s.random[:]) // never fails
	return s
}

// hash needs no stretching: the secret is random, not a password.
func (s secret) hash() [sha256.Size]byte { return sha256.Sum256(append(s.tenant[:], s.random[:]...)) }

// DeriveKey returns size bytes that only the holder of an API key can derive. Each purpose has its own.
func DeriveKey(apiKey, purpose string, size int) ([]byte, error) {
	s, err := parseSecret(apiKey)
	if err != nil {
		return nil, err
	}
	return hkdf.Key(sha256.New, s.random[:], s.tenant[:], purpose, size)
}

func (s secret) id() string {
	sum := s.hash()
	return hex.EncodeToString(sum[:idBytes])
}

func (s secret) text() string {
	data := slices.Concat(s.tenant[:], s.random[:])
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	return secretPrefix + base64.RawURLEncoding.EncodeToString(data)
}

func parseSecret(text string) (secret, error) {
	var s secret
	body, ok := strings.CutPrefix(strings.TrimSpace(strings.TrimPrefix(text, "\uFEFF")), secretPrefix)
	if !ok {
		return s, fault.New(fault.Unauthorized, "an API key is needed, which begins with %q; "+
			"the first is in admin.json in the gateway's data folder", secretPrefix)
	}
	const size = len(s.tenant) + len(s.random)
	data, err := base64.RawURLEncoding.Strict().DecodeString(body)
	complete := err == nil && len(data) == size+crc32.Size
	if !complete || binary.BigEndian.Uint32(data[size:]) != crc32.ChecksumIEEE(data[:size]) {
		return s, fault.New(fault.Unauthorized, "the API key is mistyped or cut short; copy it again, whole")
	}
	copy(s.tenant[:], data)
	copy(s.random[:], data[len(s.tenant):])
	return s, nil
}
