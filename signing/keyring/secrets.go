package keyring

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// cipherFormat is the first byte of what Encrypt returns.
const cipherFormat = 1

// storeSecret is the keys that are derived from one store secret.
type storeSecret struct {
	macKey []byte
	cipher cipher.AEAD
}

func deriveKeys(secret []byte) (*storeSecret, error) {
	if len(secret) != secretBytes {
		return nil, errors.New("a key has the wrong size")
	}
	macKey, err := hkdf.Expand(sha256.New, secret, "yakgate mac", sha256.Size)
	if err != nil {
		return nil, err
	}
	key, err := hkdf.Expand(sha256.New, secret, "yakgate encryption", chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	// XChaCha's nonces are long enough to be random for the life of a key.
	aead, err := chacha20poly1305.NewX(key)
	return &storeSecret{macKey: macKey, cipher: aead}, err
}

func (s *storeSecret) mac(purpose string, data []byte) []byte {
	mac := hmac.New(sha256.New, s.macKey)
	mac.Write(append(binary.AppendUvarint(nil, uint64(len(purpose))), purpose...))
	mac.Write(data)
	return mac.Sum(nil)
}

func (s *storeSecret) encrypt(plain, context []byte) []byte {
	nonce := random(s.cipher.NonceSize())
	return s.cipher.Seal(append([]byte{cipherFormat}, nonce...), nonce, plain, context)
}

func (s *storeSecret) decrypt(encrypted, context []byte) (plain []byte, ok bool) {
	head := 1 + s.cipher.NonceSize()
	if len(encrypted) < head || encrypted[0] != cipherFormat {
		return nil, false
	}
	plain, err := s.cipher.Open(nil, encrypted[1:head], encrypted[head:], context)
	return plain, err == nil
}

// readSecrets derives the keys of the store secrets in g.file, and checks that they agree with its bundle.
func (g *generation) readSecrets() error {
	c := &g.file
	if c.NextSecret != nil && c.Phase != Prepared || c.PreviousSecret != nil && c.Phase != Activated {
		return errors.New("its keys do not fit its phase")
	}
	var all [][]byte
	for _, retired := range c.RetiredSecrets {
		if retired.CommandKeys < 0 || retired.CommandKeys > len(g.trust.GetRetiredCommandKeys()) {
			return errors.New("a retired store secret is not the bundle's")
		}
		all = append(all, retired.Secret)
	}
	g.refused = len(all)
	if c.PreviousSecret != nil {
		all = append(all, c.PreviousSecret)
	}
	active := len(all)
	all = append(all, c.Secret)
	if c.NextSecret != nil {
		all = append(all, c.NextSecret)
	}
	// Each store secret is made together with an audit key, and is retired with it.
	if len(all) != len(g.trust.GetAuditKeys()) || g.refused != len(g.trust.GetRetiredAuditKeys()) {
		return errors.New("its store secrets are not the bundle's")
	}
	for _, secret := range all {
		derived, err := deriveKeys(secret)
		if err != nil {
			return err
		}
		g.secrets = append(g.secrets, derived)
	}
	g.secret = g.secrets[active]
	return nil
}

// trustedSecrets returns the store secrets that are not retired.
func (g *generation) trustedSecrets() []*storeSecret { return g.secrets[g.refused:] }

// RotatesSecret reports whether a rotation is under way that replaces the store secret and the audit key. Every
// rotation does, unless v0.1.0 began it.
func (k *Keyring) RotatesSecret() bool {
	c := &k.current.Load().file
	return c.NextSecret != nil || c.PreviousSecret != nil
}

// TrustsFirstSecret reports whether the installation's first store secret is still trusted. Until it is retired, the
// store may hold records that v0.1.0 wrote and no rotation has moved.
func (k *Keyring) TrustsFirstSecret() bool { return k.current.Load().refused == 0 }

// MAC returns an HMAC-SHA256 of data under the active store secret. A MAC that was made for one purpose is not valid
// for another. It changes with each rotation, so check one with VerifyMAC or MatchesDigest.
func (k *Keyring) MAC(purpose string, data []byte) []byte {
	return k.current.Load().secret.mac(purpose, data)
}

// VerifyMAC reports whether MAC made mac, under a store secret that is not retired.
func (k *Keyring) VerifyMAC(purpose string, data, mac []byte) bool {
	return slices.ContainsFunc(k.current.Load().trustedSecrets(), func(s *storeSecret) bool {
		return hmac.Equal(mac, s.mac(purpose, data))
	})
}

// Digests returns the MAC of data under the active store secret, and then under each of the others, retired or not.
// It is for a MAC that hides its data and grants nothing. The gateway cannot move such a digest to a new secret,
// because it does not keep the data.
func (k *Keyring) Digests(purpose string, data []byte) [][]byte {
	g := k.current.Load()
	digests := [][]byte{g.secret.mac(purpose, data)}
	for _, s := range g.secrets {
		if s != g.secret {
			digests = append(digests, s.mac(purpose, data))
		}
	}
	return digests
}

// MatchesDigest reports whether digest is one of Digests.
func (k *Keyring) MatchesDigest(purpose string, data, digest []byte) bool {
	return slices.ContainsFunc(k.Digests(purpose, data), func(ours []byte) bool { return hmac.Equal(digest, ours) })
}

// DeriveID returns a hash of data that is the same on every gateway and in every generation. It is keyed with the
// first store secret, which may have been stolen. So the data must hold no secret, and the result must grant nothing.
func (k *Keyring) DeriveID(purpose string, data []byte) []byte {
	return k.current.Load().secrets[0].mac(purpose, data)
}

// Encrypt encrypts and authenticates data under the active store secret. Decrypt must be given the same context.
func (k *Keyring) Encrypt(plain, context []byte) []byte {
	return k.current.Load().secret.encrypt(plain, context)
}

// Decrypt verifies and decrypts what Encrypt made under a store secret that is not retired.
func (k *Keyring) Decrypt(encrypted, context []byte) ([]byte, error) {
	if len(encrypted) > 0 && encrypted[0] > cipherFormat {
		return nil, fault.New(fault.UnsupportedVersion,
			"a stored secret has format %d, and this yakgate reads up to %d; upgrade it", encrypted[0], cipherFormat)
	}
	for _, s := range k.current.Load().trustedSecrets() {
		if plain, ok := s.decrypt(encrypted, context); ok {
			return plain, nil
		}
	}
	return nil, fault.New(fault.InvalidSignature, "a stored secret was changed, or encrypted under other credentials "+
		"or retired ones; every gateway needs the same credentials/")
}

// Reencrypt returns what Encrypt made under another trusted store secret, encrypted under the active one. For any other
// input it returns nil.
func (k *Keyring) Reencrypt(encrypted, context []byte) []byte {
	g := k.current.Load()
	for _, s := range g.trustedSecrets() {
		if s == g.secret {
			continue
		}
		if plain, ok := s.decrypt(encrypted, context); ok {
			return g.secret.encrypt(plain, context)
		}
	}
	return nil
}
