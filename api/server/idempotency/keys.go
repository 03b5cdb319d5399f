package idempotency

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// keyBytes is the size of each derived key.
const keyBytes = 32

// derivedKeys is what only the holder of an API key can derive for one idempotency key.
type derivedKeys struct {
	// record is the key of the call's record in the store.
	record string
	macKey []byte
	cipher cipher.AEAD
}

func deriveKeys(call Call) (derivedKeys, error) {
	purpose := fmt.Sprintf("idempotency %q %q %q", call.TenantID, call.Method, call.IdempotencyKey)
	derived, err := access.DeriveKey(call.APIKey, purpose, 3*keyBytes)
	if err != nil {
		return derivedKeys{}, err
	}
	name, macKey, cipherKey := derived[:keyBytes], derived[keyBytes:2*keyBytes], derived[2*keyBytes:]
	block, err := aes.NewCipher(cipherKey)
	if err != nil {
		return derivedKeys{}, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	record := recordPrefix + call.TenantID + "/" + hex.EncodeToString(name)
	return derivedKeys{record: record, macKey: macKey, cipher: aead}, err
}

// digest is keyed, so that nobody who reads the store can test guesses of a request against it.
func (k derivedKeys) digest(request proto.Message) ([]byte, error) {
	encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(request)
	if err != nil {
		return nil, err
	}
	mac := hmac.New(sha256.New, k.macKey)
	mac.Write(encoded)
	return mac.Sum(nil), nil
}

func (k derivedKeys) encrypt(reply proto.Message) ([]byte, error) {
	typed, err := anypb.New(reply)
	if err != nil {
		return nil, err
	}
	plain, err := proto.Marshal(typed)
	if err != nil {
		return nil, err
	}
	return k.cipher.Seal(nil, nil, plain, nil), nil //nolint:gosec // this cipher chooses a random nonce by itself
}

func (k derivedKeys) decrypt(encrypted []byte) (proto.Message, error) {
	plain, err := k.cipher.Open(nil, nil, encrypted, nil)
	if err != nil {
		return nil, fault.New(fault.InvalidSignature,
			"the stored answer for this idempotency key was changed; check who can write to the store")
	}
	typed := new(anypb.Any)
	if err := proto.Unmarshal(plain, typed); err != nil {
		return nil, err
	}
	return typed.UnmarshalNew()
}
