package signing_test

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/fault"
	"github.com/yakgate/yakgate/internal/signing"
	"github.com/yakgate/yakgate/internal/store"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestAJobsIDCarriesItsServersShard(t *testing.T) {
	seen := map[uuid.UUID]bool{}
	for i := range 1000 {
		tenant, server, key := fmt.Sprint(i%10), fmt.Sprint(i/10%10), fmt.Sprint(i/100)
		id := uuid.MustParse(signing.JobID(tenant, server, key))
		if id[0] != store.Shard(tenant, server) || seen[id] || id.Version() != 8 || id.Variant() != uuid.RFC4122 || id.String() != signing.JobID(tenant, server, key) {
			t.Fatalf("%s/%s/%s has the ID %s", tenant, server, key, id)
		}
		seen[id] = true
	}
}

func TestAnOrderOpensOnlyUnchangedAndUnderAKeyThatSignedIt(t *testing.T) {
	backend, backendPublic := newKey(1)
	gateway, gatewayPublic := newKey(2)
	order := &agentv1.Order{Type: "PING", ServerId: "s"}
	once := must(signing.SignOrder(backend, order))
	twice := must(signing.Countersign(gateway, once))
	for _, key := range [][]byte{backendPublic, gatewayPublic} {
		if got := must(signing.OpenOrder(twice, key)); !proto.Equal(got, order) {
			t.Errorf("got %v", got)
		}
	}
	claimed, changed, otherKind := proto.CloneOf(once), proto.CloneOf(twice), proto.CloneOf(twice)
	claimed.Signatures[0].PublicKey = gatewayPublic
	changed.Order[2] ^= 1
	otherKind.Signatures[0].Signature = must(signing.Sign(gateway, "key-proof", once.GetOrder()))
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

func TestAProofIsForOneKeyOneRequestAndOneTime(t *testing.T) {
	key, public := newKey(1)
	_, other := newKey(2)
	csr := []byte("request")
	proof := must(signing.Prove(key, csr, noon))
	if err := signing.CheckProof(proof, public, csr, noon); err != nil {
		t.Error(err)
	}
	later := noon.Add(time.Hour)
	wantFault(t, signing.CheckProof(proof, other, csr, noon), fault.InvalidSignature, "identity key")
	wantFault(t, signing.CheckProof(proof, public, []byte("another"), noon), fault.InvalidSignature, "")
	wantFault(t, signing.CheckProof(nil, public, csr, noon), fault.InvalidSignature, "")
	wantFault(t, signing.CheckProof(proof, public, csr, later), fault.ReplayDetected, "1h0m0s behind")
	proof.Timestamp = signing.Timestamp(later)
	wantFault(t, signing.CheckProof(proof, public, csr, later), fault.InvalidSignature, "")
}

func TestATokenSurvivesAFileButNotATypo(t *testing.T) {
	token := signing.NewToken(signing.Pin{1, 2, 3}, 0xab)
	text := token.Text()
	if got := must(signing.ParseToken("\uFEFF " + text + "\r\n")); got != token {
		t.Error("the token changed")
	}
	if printed := fmt.Sprintf("%v %+v", token, &token); printed != token.ID()+" "+token.ID() || !strings.HasPrefix(printed, "ab") {
		t.Errorf("it prints as %s", printed)
	}
	for i := len("yakt1_"); i < len(text); i++ {
		typo := "A"
		if text[i] == 'A' {
			typo = "B"
		}
		for _, bad := range []string{text[:i], text[:i] + typo + text[i+1:]} {
			_, err := signing.ParseToken(bad)
			wantFault(t, err, fault.Unauthorized, "mistyped")
		}
	}
	_, err := signing.ParseToken("yakk1_abc")
	wantFault(t, err, fault.Unauthorized, "not an enrolment token")
}

func FuzzParseToken(f *testing.F) {
	f.Add(signing.Token{}.Text())
	f.Add("yakt1_")
	f.Fuzz(func(t *testing.T, text string) {
		token, err := signing.ParseToken(text)
		if err != nil {
			wantFault(t, err, fault.Unauthorized, "token")
		} else if !strings.Contains(strings.Join(strings.Fields(text), ""), token.Text()) {
			t.Fatalf("%q reads as %q", text, token.Text())
		}
	})
}

func FuzzIdentityOf(f *testing.F) {
	_, key := newKey(1)
	f.Add(signing.Identity{TenantID: "t", ServerID: "s", AgentID: "a", Key: key, TokenID: "ab"}.URI().String())
	f.Add(signing.GatewayURI().String())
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
