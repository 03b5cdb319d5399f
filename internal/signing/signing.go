// Package signing makes and checks the protocol's signatures.
//
// A signature always covers the exact bytes that travel, behind a prefix that
// names their kind. Nothing is encoded again to be verified, and bytes signed as
// one kind never verify as another.
package signing

import (
	"crypto"
	"crypto/ed25519"
	"fmt"
	"time"

	"github.com/yakgate/yakgate/internal/fault"
	"github.com/yakgate/yakgate/internal/limits"
)

// ProtocolVersion is the newest version of the agent protocol.
const ProtocolVersion = 1

// Covered returns what a signature of some kind of bytes is made over.
func Covered(kind string, data []byte) []byte {
	const prefix = "yakpanel.agent.v1/"
	covered := make([]byte, 0, len(prefix)+len(kind)+1+len(data))
	covered = append(append(covered, prefix...), kind...)
	return append(append(covered, 0), data...)
}

// Sign signs data as a kind with an Ed25519 key.
func Sign(key crypto.Signer, kind string, data []byte) ([]byte, error) {
	signature, err := key.Sign(nil, Covered(kind, data), crypto.Hash(0))
	if err != nil {
		return nil, fmt.Errorf("signing a %s: %w", kind, err)
	}
	return signature, nil
}

// Verify reports whether one of the Ed25519 keys signed data as a kind.
func Verify(kind string, data, signature []byte, keys ...[]byte) bool {
	covered := Covered(kind, data)
	for _, key := range keys {
		if len(key) == ed25519.PublicKeySize && ed25519.Verify(key, covered, signature) {
			return true
		}
	}
	return false
}

// PublicKey is the public half of an Ed25519 key, or nil for any other.
func PublicKey(key crypto.Signer) []byte {
	public, _ := key.Public().(ed25519.PublicKey)
	return public
}

// Timestamp spells a time as envelopes and proofs carry it.
func Timestamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// CheckTimestamp reads a peer's timestamp, and refuses one that is too far from now.
func CheckTimestamp(timestamp string, now time.Time) (time.Time, error) {
	sent, err := time.Parse(time.RFC3339Nano, timestamp)
	if err != nil {
		return sent, fault.Field("timestamp", "%.40q is not an RFC 3339 time", timestamp)
	}
	skew := sent.Sub(now)
	if skew.Abs() <= limits.ClockSkew {
		return sent, nil
	}
	skew = skew.Round(time.Second)
	direction := "ahead of"
	if skew < 0 {
		direction = "behind"
	}
	return sent, fault.Retry(fault.ReplayDetected,
		"the sender's clock is %s %s the receiver's, and %s is the most allowed; set both clocks by NTP",
		skew.Abs(), direction, limits.ClockSkew).With("skew", skew.String())
}
