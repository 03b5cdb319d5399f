package signing_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
)

func TestAnOrderOpensOnlyUnchangedAndUnderAKeyThatSignedIt(t *testing.T) {
	backend, backendPublic := newKey(1)
	gateway, gatewayPublic := newKey(2)
	order := &agentv1.Order{Type: "PING", ServerId: "s"}
	once := must(signing.SignOrder(backend, order))
	twice := must(signature.Countersign(gateway, once))
	for _, key := range [][]byte{backendPublic, gatewayPublic} {
		if got := must(signing.OpenOrder(twice, key)); !proto.Equal(got, order) {
			t.Errorf("got %v", got)
		}
	}
	claimed, changed, otherKind := proto.CloneOf(once), proto.CloneOf(twice), proto.CloneOf(twice)
	claimed.Signatures[0].PublicKey = gatewayPublic
	changed.Order[2] ^= 1
	otherKind.Signatures[0].Signature = must(signature.Sign(gateway, "key-proof", once.GetOrder()))
	for _, bad := range []*agentv1.SignedOrder{once, claimed, changed, otherKind, nil} {
		_, err := signing.OpenOrder(bad, gatewayPublic)
		wantFault(t, err, fault.InvalidSignature, "order")
	}
}

func TestTheHashOfSecretsIsSaltedAndUnambiguous(t *testing.T) {
	a, b := signing.NewSecrets([]byte("{}")), signing.NewSecrets([]byte("{}"))
	if bytes.Equal(signing.SecretsHash(a), signing.SecretsHash(b)) || bytes.Equal(signing.SecretsHash(a), signing.SecretsHash(&agentv1.Secrets{Salt: a.Salt, ArgsJson: "[]"})) {
		t.Error("the hash must depend on the salt and on the args")
	}
	if signing.SecretsHash(&agentv1.Secrets{Salt: append(a.Salt, '{'), ArgsJson: "}"}) != nil || signing.SecretsHash(nil) != nil {
		t.Error("a salt of another size has a hash")
	}
}

func TestAPinIsReadAsPeoplePasteIt(t *testing.T) {
	pin := signing.Pin{0xab, 0xcd, 31: 1}
	text := pin.String()
	for _, good := range []string{text, " " + strings.ToUpper(text) + "\r\n", "ab:cd:" + text[4:]} {
		if got, err := signing.ParsePin(good); got != pin || err != nil {
			t.Errorf("%q gives %s, %v", good, got, err)
		}
	}
	for _, bad := range []string{"", text[2:], text + "00", "x" + text[1:]} {
		_, err := signing.ParsePin(bad)
		wantFault(t, err, fault.InvalidArgs, "64 hex digits")
	}
}

func TestThePinOfAChainIsThatOfItsRoot(t *testing.T) {
	dir := t.TempDir()
	must(keyring.Init(dir))
	keys := must(keyring.Open(dir, nil))
	issuer := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: keys.Trust().GetIssuingCas()[0]})
	if got := must(signing.PinOfPEM(slices.Concat(issuer, keys.RootPEM()))); got != keys.Pin() {
		t.Errorf("got %s, want %s", got, keys.Pin())
	}
	for _, bad := range [][]byte{nil, issuer, keys.Root().Raw} {
		_, err := signing.PinOfPEM(bad)
		wantFault(t, err, fault.InvalidArgs, "no root certificate")
	}
}

func FuzzIdentityOf(f *testing.F) {
	_, key := newKey(1)
	f.Add(signing.Identity{TenantID: "t", ServerID: "s", AgentID: "a", Key: key, TokenID: "ab"}.URI().String())
	f.Add("yakgate://gateway")
	f.Fuzz(func(t *testing.T, text string) {
		u, err := url.Parse(text)
		if err != nil {
			return
		}
		id, err := signing.IdentityOf(&x509.Certificate{URIs: []*url.URL{u}})
		if err != nil {
			wantFault(t, err, fault.Unauthorized, "not an agent's")
			return
		}
		again := must(signing.IdentityOf(&x509.Certificate{URIs: []*url.URL{must(url.Parse(id.URI().String()))}}))
		if !reflect.DeepEqual(id, again) || len(id.Key) != len(key) {
			t.Fatalf("%+v reads back as %+v", id, again)
		}
	})
}

func newKey(seed byte) (ed25519.PrivateKey, []byte) {
	key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return key, signing.PublicKey(key)
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantFault(t *testing.T, err error, code fault.Code, words string) {
	t.Helper()
	if !fault.Is(err, code) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %s with %q", err, code, words)
	}
}
