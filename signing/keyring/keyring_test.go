package keyring

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"math/big"
	"net"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var agent = signing.Identity{TenantID: "t", ServerID: "s", AgentID: "a", Key: make([]byte, 32), TokenID: "ab"}

// request asks for more than it may have: only its key should count.
func request(curve elliptic.Curve) (*ecdsa.PrivateKey, []byte) {
	key := expect.Must(ecdsa.GenerateKey(curve, rand.Reader))
	return key, expect.Must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: []string{"localhost"}}, key))
}

func issue(k *Keyring, ttl time.Duration, after []byte) *tls.Certificate {
	key, csr := request(elliptic.P256())
	chain, leaf, err := k.Issue(agent, csr, ttl, after)
	expect.OK(err)
	return &tls.Certificate{Certificate: chain, Leaf: leaf, PrivateKey: key}
}

func parsed(c *tls.Certificate) []*x509.Certificate {
	return expect.Must(x509.ParseCertificates(slices.Concat(c.Certificate...)))
}

// handshake is mutual TLS as the gateway sees it, with a client that checks a name.
func handshake(k *Keyring, name string, client *tls.Certificate) error {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(k.RootPEM())
	a, b := net.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer a.Close()
		_, _ = tls.Client(a, &tls.Config{
			RootCAs: roots, ServerName: name,
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return client, nil },
		}).Read(make([]byte, 1))
	}()
	err := tls.Server(b, &tls.Config{
		Certificates: []tls.Certificate{*expect.Must(k.ServerCertificate())}, ClientCAs: k.ClientCAs(), ClientAuth: tls.RequireAndVerifyClientCert,
	}).Handshake()
	b.Close()
	<-done
	return err
}

func TestTheGatewaysCertificateCoversItsHosts(t *testing.T) {
	_, dir := install(t)
	expect.OK(SaveHosts(dir, []string{"Bücher.example."}))
	expect.OK(SaveHosts(dir, []string{"192.0.2.7", "*.wild.example"}))
	for _, bad := range []string{"", "https://a.example", "a.example:7443", "a b", "a..b"} {
		expect.Fault(t, SaveHosts(dir, []string{bad}), fault.InvalidArgs, "neither a host name nor")
	}
	k := expect.Must(Open(dir, []string{"gw_1", "[2001:db8::1]"}))
	for _, name := range []string{"localhost", "127.0.0.1", "xn--bcher-kva.example", "192.0.2.7", "a.wild.example", "gw_1", "2001:db8::1"} {
		if err := handshake(k, name, issue(k, time.Hour, nil)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	if expect.Must(k.ServerCertificate()).Leaf.VerifyHostname("other.example") == nil {
		t.Error("it covers a name that nobody gave")
	}
}

func TestTheGatewaysCertificateRenewsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, _ := install(t)
		made := map[*tls.Certificate]bool{}
		for range 90 {
			c := expect.Must(k.ServerCertificate())
			made[c] = true
			expect.Must(signing.VerifyGateway(parsed(c), k.Pin(), time.Now().Add(14*24*time.Hour)))
			time.Sleep(24 * time.Hour)
		}
		if len(made) > 7 {
			t.Errorf("%d certificates in 90 days", len(made))
		}
	})
}

func TestOnlyAGatewayOfThePinnedRootPassesForOne(t *testing.T) {
	k, _ := install(t)
	other, _ := install(t)
	now := time.Now()
	ours, theirs := parsed(expect.Must(k.ServerCertificate())), parsed(expect.Must(other.ServerCertificate()))
	expect.Must(signing.VerifyGateway(ours, k.Pin(), now.Add(-10*time.Minute)))
	_, roleless, err := k.current.Load().issue(leafTemplate("x", agent.URI(), x509.ExtKeyUsageServerAuth, time.Hour), ours[0].PublicKey)
	expect.OK(err)
	for _, c := range []struct {
		chain []*x509.Certificate
		want  string
	}{
		{nil, "does not match the pin"},
		{theirs, "does not match the pin"},
		{append(theirs[:2:2], k.Root()), "does not lead to the pinned root"},
		{parsed(issue(k, time.Hour, nil)), "does not lead to the pinned root"},
		{append([]*x509.Certificate{roleless}, ours[1:]...), "not a gateway's"},
	} {
		expect.Fault(t, expect.Err(signing.VerifyGateway(c.chain, k.Pin(), now)), fault.Unauthorized, c.want)
	}
	expect.Fault(t, expect.Err(signing.VerifyGateway(ours, k.Pin(), ours[0].NotBefore.Add(-2*time.Hour))), fault.Unauthorized, "by 2h0m0s")
	expect.Fault(t, expect.Err(signing.OpenBundle(other.Bundle(), k.Root())), fault.InvalidSignature, "not signed by the root")
}

func TestOnlyOurAgentsPassForAgents(t *testing.T) {
	k, _ := install(t)
	other, _ := install(t)
	leaf := issue(k, -time.Minute, nil).Leaf
	if _, id, err := k.VerifyAgent(leaf.Raw); err != nil || !reflect.DeepEqual(id, agent) || len(leaf.DNSNames) > 0 {
		t.Errorf("an expired certificate gives %+v, %v, with the names %v", id, err, leaf.DNSNames)
	}
	for want, c := range map[string]*tls.Certificate{"not issued by this installation": issue(other, time.Hour, nil), "not an agent's": expect.Must(k.ServerCertificate())} {
		_, _, err := k.VerifyAgent(c.Leaf.Raw)
		expect.Fault(t, err, fault.Unauthorized, want)
		if handshake(k, "localhost", c) == nil {
			t.Errorf("TLS accepts a certificate that is %s", want)
		}
	}
}

func TestABadRequestGetsNoCertificate(t *testing.T) {
	k, _ := install(t)
	_, p384 := request(elliptic.P384())
	_, unsigned := request(elliptic.P256())
	unsigned[len(unsigned)-1] ^= 1
	for want, csr := range map[string][]byte{"P-256": p384, "not signed": unsigned, "PKCS #10": nil, "is the most": make([]byte, CertificateBytes+1)} {
		_, _, err := k.Issue(agent, csr, time.Hour, nil)
		expect.Fault(t, err, fault.InvalidArgs, want)
	}
}

func TestAShortLifeIsNotCutShortAndSerialsGrow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, dir := install(t)
		last := new(big.Int)
		for i := range 20 {
			time.Sleep(time.Duration(i%2) * 330 * time.Millisecond)
			if i%2 == 1 {
				k = expect.Must(Open(dir, nil)) // another gateway, a moment later
			}
			leaf := issue(k, 3*time.Second, nil).Leaf
			if life := time.Until(leaf.NotAfter); life < 3*time.Second || life >= 4*time.Second || time.Since(leaf.NotBefore) < time.Hour || leaf.SerialNumber.Cmp(last) <= 0 {
				t.Fatalf("life %s, from %s, serial %x after %x", life, leaf.NotBefore, leaf.SerialNumber, last)
			}
			last = leaf.SerialNumber
		}
		ahead := new(big.Int).Lsh(last, 1)
		if issue(k, time.Hour, ahead.Bytes()).Leaf.SerialNumber.Cmp(ahead) <= 0 || issue(k, time.Hour, nil).Leaf.SerialNumber.Cmp(ahead) > 0 {
			t.Error("a serial from a fast clock must be passed, for that agent alone")
		}
	})
}

func TestNeighbouringGenerationsWorkTogetherThroughRotations(t *testing.T) {
	k, dir := install(t)
	firstCert, firstKey := issue(k, time.Hour, nil), signing.PublicKey(k.CommandKey())
	waiting := expect.Must(signing.SignOrder(k.CommandKey(), &agentv1.Order{Type: "PING"}))
	first := waiting
	for i, want := range []Phase{Prepared, Activated, Steady, Prepared, Activated, Steady} {
		behind := expect.Must(Open(dir, nil))
		if got := expect.Must(rotate(dir)); got != want || !expect.Must(k.Reload()) || k.Phase() != want || k.Generation() != uint64(i+2) || k.Trust().GetIssuedAt().AsTime().Before(behind.Trust().GetIssuedAt().AsTime()) {
			t.Fatalf("step %d: %s at generation %d", i, got, k.Generation())
		}
		trust := expect.Must(signing.OpenBundle(k.Bundle(), behind.Root()))
		active := signing.PublicKey(k.CommandKey())
		if !bytes.Equal(trust.GetCommandKeys()[0], active) || !bytes.Equal(trust.GetIssuingCas()[0], expect.Must(k.ServerCertificate()).Certificate[1]) {
			t.Errorf("%s: the active keys are not first in the bundle", want)
		}
		if same := bytes.Equal(active, signing.PublicKey(behind.CommandKey())); same == (want == Activated) {
			t.Errorf("%s: the signing key stayed: %v", want, same)
		}
		for _, pair := range [][2]*Keyring{{k, behind}, {behind, k}} {
			expect.OK(handshake(pair[0], "localhost", issue(pair[1], time.Hour, nil)))
			expect.Must(signing.OpenOrder(expect.Must(pair[0].SignWithActiveKey(waiting)), pair[1].Trust().GetCommandKeys()...))
		}
		waiting = expect.Must(k.SignWithActiveKey(waiting)) // as a rotation does with each stored order
		retired := i >= 2
		if (handshake(k, "localhost", firstCert) != nil) != retired || (expect.Err(signing.OpenOrder(first, trust.GetCommandKeys()...)) != nil) != retired {
			t.Errorf("step %d: the first keys should be retired: %v", i, retired)
		}
		if _, _, err := k.VerifyAgent(firstCert.Leaf.Raw); err != nil {
			t.Errorf("step %d: an agent that was off cannot renew: %v", i, err)
		}
	}
	k = expect.Must(Open(dir, nil))
	if !bytes.Equal(k.Trust().GetRetiredCommandKeys()[0], firstKey) {
		t.Error("an order from before the rotations can no longer be checked")
	}
}

func TestRefreshSignsNothingThatWeDidNotSignBefore(t *testing.T) {
	k, dir := install(t)
	other, _ := install(t)
	ours := expect.Must(signing.SignOrder(k.CommandKey(), &agentv1.Order{Type: "PING"}))
	if expect.Must(k.SignWithActiveKey(ours)) != ours {
		t.Error("a current order was signed again")
	}
	for range 2 {
		expect.Must(rotate(dir))
	}
	expect.Must(k.Reload())
	ours.Order[2] ^= 1
	for _, forged := range []*agentv1.SignedOrder{ours, expect.Must(signing.SignOrder(other.CommandKey(), &agentv1.Order{})), nil} {
		expect.Fault(t, expect.Err(k.SignWithActiveKey(forged)), fault.InvalidSignature, "order")
	}
}

func TestSecretsAndRecordsOpenOnlyUnchangedAndInTheirPlace(t *testing.T) {
	k, _ := install(t)
	other, _ := install(t)
	plain, job := []byte("password"), []byte("job 1")
	sealed, record := k.Encrypt(plain, job), expect.Must(macrecord.Encode(k, "a", &agentv1.Order{Type: "PING"}))
	order := new(agentv1.Order)
	expect.OK(macrecord.Decode(k, "a", record, order))
	if !bytes.Equal(expect.Must(k.Decrypt(sealed, job)), plain) || bytes.Contains(sealed, plain) || bytes.Equal(sealed, k.Encrypt(plain, job)) || order.GetType() != "PING" {
		t.Error("a secret must come back, and never look the same twice")
	}
	expect.Fault(t, expect.Err(k.Decrypt(sealed, []byte("job 2"))), fault.InvalidSignature, "changed")
	expect.Fault(t, expect.Err(other.Decrypt(sealed, job)), fault.InvalidSignature, "other credentials")
	expect.Fault(t, expect.Err(k.Decrypt([]byte{2}, job)), fault.UnsupportedVersion, "format 2")
	expect.Fault(t, macrecord.Decode(k, "b", record, order), fault.InvalidSignature, "not written by a gateway")
	expect.Fault(t, macrecord.Decode(other, "a", record, order), fault.InvalidSignature, "")
	damaged := func(data []byte) (all [][]byte) {
		for i := range data {
			flipped := slices.Clone(data)
			flipped[i] ^= 1
			all = append(all, flipped, data[:i])
		}
		return all
	}
	for _, bad := range damaged(sealed) {
		expect.Fault(t, expect.Err(k.Decrypt(bad, job)), fault.InvalidSignature, "")
	}
	for _, bad := range damaged(record) {
		expect.Fault(t, macrecord.Decode(k, "a", bad, order), fault.InvalidSignature, "")
	}
	if bytes.Equal(k.MAC("ab", []byte("c")), k.MAC("a", []byte("bc"))) {
		t.Error("bytes can move between a MAC's purpose and its data")
	}
}
