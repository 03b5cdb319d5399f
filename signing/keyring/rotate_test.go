package keyring

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"os"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// rotate takes a data folder's rotation one phase on, as another gateway would.
func rotate(dir string) (Phase, error) {
	k := expect.Must(Open(dir, nil))
	return k.Rotate(k.Generation(), nil)
}

func advance(k *Keyring, phases int) {
	for range phases {
		expect.Must(k.Rotate(k.Generation(), nil))
	}
}

// accepts reports whether reader accepts each kind of thing that writer makes. It fails the test if they differ.
func accepts(t *testing.T, reader, writer *Keyring) bool {
	t.Helper()
	mac := reader.VerifyMAC("p", []byte("data"), writer.MAC("p", []byte("data")))
	_, decryptErr := reader.Decrypt(writer.Encrypt([]byte("plain"), nil), nil)
	_, orderErr := reader.SignWithActiveKey(expect.Must(signing.SignOrder(writer.CommandKey(), &agentv1.Order{})))
	if mac != (decryptErr == nil) || mac != (orderErr == nil) {
		t.Errorf("the MAC is accepted: %v, but decrypting gives %v and the order %v", mac, decryptErr, orderErr)
	}
	return mac
}

func TestARetiredSecretAndCommandKeyAreRefused(t *testing.T) {
	k, dir := install(t)
	stolen := expect.Must(Open(dir, nil))
	for i := range 6 {
		behind := expect.Must(Open(dir, nil))
		advance(k, 1)
		if !accepts(t, k, behind) || !accepts(t, behind, k) {
			t.Errorf("step %d: neighbouring generations do not work together", i)
		}
		if accepts(t, k, stolen) != (i < 2) {
			t.Errorf("step %d: the first keys should be accepted: %v", i, i < 2)
		}
		sameAuditKey := bytes.Equal(signing.PublicKey(k.AuditKey()), signing.PublicKey(behind.AuditKey()))
		sameSecret := bytes.Equal(k.MAC("p", nil), behind.MAC("p", nil))
		if activated := k.Phase() == Activated; sameAuditKey == activated || sameSecret == activated {
			t.Errorf("%s: the audit key stayed: %v, and the secret: %v", k.Phase(), sameAuditKey, sameSecret)
		}
		if !k.MatchesDigest("p", nil, stolen.MAC("p", nil)) || !bytes.Equal(k.DeriveID("p", nil), stolen.MAC("p", nil)) {
			t.Errorf("step %d: a digest or a derived ID from before is lost", i)
		}
	}
	if accepts(t, stolen, k) || k.Reencrypt(stolen.Encrypt(nil, nil), nil) != nil {
		t.Error("the first keys read what the new ones write, or what they wrote is still moved")
	}
}

func TestAsOfTrustsOnlyWhatAGenerationTrustedOrCameLater(t *testing.T) {
	k, dir := install(t)
	first := expect.Must(Open(dir, nil))
	advance(k, 3)
	second := expect.Must(Open(dir, nil))
	advance(k, 3)
	for generation, want := range map[uint64][2]bool{0: {true, true}, 3: {true, true}, 4: {false, true}, 7: {}} {
		then, trustsRetired := k.AsOf(generation)
		if got := [2]bool{accepts(t, then, first), accepts(t, then, second)}; got != want || trustsRetired != want[1] {
			t.Errorf("generation %d trusts %v, want %v", generation, got, want)
		}
		if !accepts(t, k, then) {
			t.Errorf("generation %d does not write under the active keys", generation)
		}
	}
}

func TestAPhaseIsTakenOnlyFromTheGenerationThatWasChecked(t *testing.T) {
	k, dir := install(t)
	advance(k, 1)
	expect.Must(rotate(dir))
	expect.Fault(t, expect.Err(k.Rotate(2, nil)), fault.Conflict, "another rotation")
	expect.Must(k.Reload())
	expect.Fault(t, expect.Err(k.Rotate(2, nil)), fault.Conflict, "another rotation")
}

// prepareAsV010 begins a rotation of only the issuing CA and the command key.
func prepareAsV010(dir string) {
	g := expect.Must(load(dir))
	rootKey, trust, c := expect.Must(loadRootKey(dir, g)), proto.CloneOf(g.trust), g.file
	next := expect.Must(addKeys(trust, g.root, rootKey))
	c.Phase = Prepared
	c.Next = &next
	expect.OK(os.WriteFile(credentialsPath(dir), expect.Must(c.encode(rootKey, trust)), 0o600))
}

func TestARotationThatV010BeganEndsAndTheNextReplacesEverything(t *testing.T) {
	first, dir := install(t)
	prepareAsV010(dir)
	for _, phase := range []Phase{Prepared, Activated, Steady} {
		var file struct{ Format int }
		expect.OK(json.Unmarshal(expect.Must(os.ReadFile(credentialsPath(dir))), &file))
		k := expect.Must(Open(dir, nil))
		// Nothing has signed the waiting orders again, so the first command key must still be accepted.
		if k.Phase() != phase || file.Format != firstFormat || k.RotatesSecret() || !accepts(t, k, first) {
			t.Fatalf("%s in format %d, want %s with the first secret", k.Phase(), file.Format, phase)
		}
		advance(k, 1)
	}
	k := expect.Must(Open(dir, nil))
	if !k.RotatesSecret() || k.current.Load().file.Format != format {
		t.Error("the next rotation keeps the secret, or has a format that v0.1.0 would load")
	}
	advance(k, 2)
	if accepts(t, k, first) || first.AuditKey().(ed25519.PrivateKey).Equal(k.AuditKey()) {
		t.Error("the first keys are still in use")
	}
}
