package archive

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"

	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// HexHash returns the SHA-256 of data in hex, as an event's details hold it.
func HexHash(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// ReceiptHash covers the parts of a receipt that could be removed or swapped without breaking any
// other signature, such as a backend's signature of the order.
func ReceiptHash(r *recordv1.Receipt) []byte {
	h := sha256.New()
	add := func(parts ...[]byte) {
		for _, part := range parts {
			h.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
			h.Write(part)
		}
	}
	add(r.GetOrder().GetOrder(), r.GetAnswer().GetMessage(), r.GetAgentCertificate())
	for _, s := range r.GetOrder().GetSignatures() {
		add(s.GetPublicKey(), s.GetSignature())
	}
	for _, e := range r.GetEvents() {
		add(e.GetEvent())
	}
	return h.Sum(nil)
}
