package agentcmd

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"testing"
)

func FuzzOrderKey(f *testing.F) {
	public, _, _ := ed25519.GenerateKey(nil)
	der, _ := x509.MarshalPKIXPublicKey(public)
	for _, text := range []string{
		hex.EncodeToString(public), base64.StdEncoding.EncodeToString(public) + "\n",
		string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})),
	} {
		if !bytes.Equal(parsePublicKey(text), public) {
			f.Errorf("misread %s", text)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key := parsePublicKey(text); key != nil && len(key) != ed25519.PublicKeySize {
			t.Fatalf("%q gave %d bytes", text, len(key))
		}
	})
}
