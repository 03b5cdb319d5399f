package agentcmd

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/yakgate/yakgate/internal/base/textfile"
)

// readPublicKey takes an Ed25519 public key, or the path of a file with one.
func readPublicKey(given string) ([]byte, error) {
	if key := parsePublicKey(given); key != nil {
		return key, nil
	}
	text, err := textfile.Read(given, textfile.SettingsFileBytes)
	switch key := parsePublicKey(string(text)); {
	case key != nil:
		return key, nil
	case strings.Contains(given+string(text), "PRIVATE KEY"):
		return nil, errors.New("that is a private key, which must stay off this server; `yakgate key order FILE` prints its public half")
	case err == nil:
		return nil, fmt.Errorf("%s holds no Ed25519 public key; `yakgate key order FILE` prints one", given)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%.100q is neither an Ed25519 public key nor a file; `yakgate key order FILE` prints a key", given)
	}
	return nil, err
}

// parsePublicKey reads base64, hex or PEM. It is nil for anything else.
func parsePublicKey(text string) []byte {
	if block, _ := pem.Decode([]byte(text)); block != nil {
		parsed, _ := x509.ParsePKIXPublicKey(block.Bytes) // nil on failure
		key, _ := parsed.(ed25519.PublicKey)
		return key
	}
	for _, decode := range []func(string) ([]byte, error){hex.DecodeString, base64.StdEncoding.DecodeString} {
		if key, err := decode(strings.TrimSpace(text)); err == nil && len(key) == ed25519.PublicKeySize {
			return key
		}
	}
	return nil
}
