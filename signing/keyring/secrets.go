package keyring

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"golang.org/x/crypto/chacha20poly1305"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// cipherFormat is the first byte of what Encrypt returns.
const cipherFormat = 1

func (k *Keyring) deriveKeys(secret []byte) (err error) {
	if k.macKey, err = hkdf.Expand(sha256.New, secret, "yakgate mac", sha256.Size); err != nil {
		return err
	}
	key, err := hkdf.Expand(sha256.New, secret, "yakgate encryption", chacha20poly1305.KeySize)
	if err != nil {
		return err
	}
	// XChaCha's nonces are long enough to be random for the life of a key.
	k.cipher, err = chacha20poly1305.NewX(key)
	return err
}

// MAC is an HMAC-SHA256 that is the same on every gateway and in every
// generation. One made for a purpose is of no use for another.
func (k *Keyring) MAC(purpose string, data []byte) []byte {
	mac := hmac.New(sha256.New, k.macKey)
	mac.Write(append(binary.AppendUvarint(nil, uint64(len(purpose))), purpose...))
	mac.Write(data)
	return mac.Sum(nil)
}

// SealRecord encodes a record from which the gateway takes authority, with a MAC
// that ties it to its key in the store.
func (k *Keyring) SealRecord(key string, m proto.Message) ([]byte, error) {
	data, err := proto.Marshal(m)
	if err != nil {
		return nil, fmt.Errorf("encoding the record %q: %w", key, err)
	}
	return append(data, k.MAC("record "+key, data)...), nil
}

// OpenRecord decodes what SealRecord made for the same key.
func (k *Keyring) OpenRecord(key string, value []byte, into proto.Message) error {
	cut := len(value) - sha256.Size
	if cut < 0 || !hmac.Equal(value[cut:], k.MAC("record "+key, value[:cut])) {
		return fault.New(fault.InvalidSignature,
			"the stored record %q was not written by a gateway with these credentials; check who can write to the store, and that every gateway has the same credentials/", key)
	}
	return proto.Unmarshal(value[:cut], into)
}

// Encrypt seals data that only Decrypt with the same context opens.
func (k *Keyring) Encrypt(plain, context []byte) []byte {
	nonce := random(k.cipher.NonceSize())
	return k.cipher.Seal(append([]byte{cipherFormat}, nonce...), nonce, plain, context)
}

// Decrypt opens what Encrypt made.
func (k *Keyring) Decrypt(sealed, context []byte) ([]byte, error) {
	if len(sealed) > 0 && sealed[0] > cipherFormat {
		return nil, fault.New(fault.UnsupportedVersion, "a stored secret has format %d, and this yakgate reads up to %d; upgrade it", sealed[0], cipherFormat)
	}
	if head := 1 + k.cipher.NonceSize(); len(sealed) >= head && sealed[0] == cipherFormat {
		if plain, err := k.cipher.Open(nil, sealed[1:head], sealed[head:], context); err == nil {
			return plain, nil
		}
	}
	return nil, fault.New(fault.InvalidSignature, "a stored secret was changed, or encrypted under other credentials; every gateway needs the same credentials/")
}
