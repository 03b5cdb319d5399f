package keyring

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// cipherFormat is the first byte of what Encrypt returns.
const cipherFormat = 1

func (k *Keyring) deriveKeys(secret []byte) (err error) {
	k.macKey, err = hkdf.Expand(sha256.New, secret, "yakgate mac", sha256.Size)
	if err != nil {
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

// MAC returns an HMAC-SHA256 of data, which is the same on every gateway and in every generation. A MAC that was
// made for one purpose is not valid for another.
func (k *Keyring) MAC(purpose string, data []byte) []byte {
	mac := hmac.New(sha256.New, k.macKey)
	mac.Write(append(binary.AppendUvarint(nil, uint64(len(purpose))), purpose...))
	mac.Write(data)
	return mac.Sum(nil)
}

// Encrypt encrypts and authenticates data. Decrypt must be given the same context.
func (k *Keyring) Encrypt(plain, context []byte) []byte {
	nonce := random(k.cipher.NonceSize())
	return k.cipher.Seal(append([]byte{cipherFormat}, nonce...), nonce, plain, context)
}

// Decrypt verifies and decrypts the result of Encrypt.
func (k *Keyring) Decrypt(encrypted, context []byte) ([]byte, error) {
	if len(encrypted) > 0 && encrypted[0] > cipherFormat {
		return nil, fault.New(fault.UnsupportedVersion, "a stored secret has format %d, and this yakgate reads up to %d; upgrade it", encrypted[0], cipherFormat)
	}
	if head := 1 + k.cipher.NonceSize(); len(encrypted) >= head && encrypted[0] == cipherFormat {
		if plain, err := k.cipher.Open(nil, encrypted[1:head], encrypted[head:], context); err == nil {
			return plain, nil
		}
	}
	return nil, fault.New(fault.InvalidSignature, "a stored secret was changed, or encrypted under other credentials; every gateway needs the same credentials/")
}
