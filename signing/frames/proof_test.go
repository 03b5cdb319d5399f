package frames_test

import (
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/signing/frames"
)

func TestAProofIsForOneKeyOneRequestAndOneTime(t *testing.T) {
	key, public := newKey(1)
	_, other := newKey(2)
	csr := []byte("request")
	proof := must(frames.Prove(key, csr, noon))
	if err := frames.CheckProof(proof, public, csr, noon); err != nil {
		t.Error(err)
	}
	later := noon.Add(time.Hour)
	wantFault(t, frames.CheckProof(proof, other, csr, noon), fault.InvalidSignature, "identity key")
	wantFault(t, frames.CheckProof(proof, public, []byte("another"), noon), fault.InvalidSignature, "")
	wantFault(t, frames.CheckProof(nil, public, csr, noon), fault.InvalidSignature, "")
	wantFault(t, frames.CheckProof(proof, public, csr, later), fault.ReplayDetected, "1h0m0s behind")
	proof.Timestamp = frames.Timestamp(later)
	wantFault(t, frames.CheckProof(proof, public, csr, later), fault.InvalidSignature, "")
}
