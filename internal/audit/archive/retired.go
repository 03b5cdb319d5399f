package archive

import (
	"bytes"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Retirement returns what a bundle says of a retired audit key, or nil if the bundle has not retired the key.
func Retirement(bundle *agentv1.TrustBundle, key []byte) *agentv1.RetiredAuditKey {
	for _, retired := range bundle.GetRetiredAuditKeys() {
		if bytes.Equal(retired.GetKey(), key) {
			return retired
		}
	}
	return nil
}

// Covers reports whether an event had been sealed when a key was retired.
func Covers(retired *agentv1.RetiredAuditKey, partition uint32, seq uint64) bool {
	return int(partition) < len(retired.GetSealed()) && seq <= retired.GetSealed()[partition]
}

// OpenCurrent is Open with the audit keys that a bundle has not retired. It returns the key that signed, or nil.
// Only such a key may sign a manifest or a receipt.
func OpenCurrent(kind string, signed []byte, into proto.Message, bundle *agentv1.TrustBundle) (signer []byte) {
	for _, key := range bundle.GetAuditKeys() {
		if Retirement(bundle, key) == nil && Open(kind, signed, into, [][]byte{key}) {
			return key
		}
	}
	return nil
}

// openCheckpoint is Open for a checkpoint of a segment or an export. It accepts one that a retired key signed only if
// its events had been sealed when the key was retired.
func openCheckpoint(signed []byte, into *recordv1.Checkpoint, bundle *agentv1.TrustBundle) bool {
	return slices.ContainsFunc(bundle.GetAuditKeys(), func(key []byte) bool {
		if !Open(CheckpointLine, signed, into, [][]byte{key}) {
			return false
		}
		retired := Retirement(bundle, key)
		return retired == nil || Covers(retired, into.GetPartition(), into.GetTree().GetSeq())
	})
}

// Claim is what a verified export or receipt rests on.
type Claim struct {
	Bundle *agentv1.TrustBundle
	// Signer is the audit key that signed the manifest or the receipt.
	Signer []byte
	// Trees has, by partition, the trees that hold all of the file's events.
	Trees map[uint32][]*Tree
}
