package crc

import (
	"bytes"
	"testing"
)

func TestTheSumIsTheStandardOne(t *testing.T) {
	// The check value of CRC-64/XZ. Stored data depends on it.
	if got := Sum(0, []byte("1234"), []byte("56789")); got != 0x995dc9bbdf1939fa {
		t.Errorf("got %x", got)
	}
}

func TestEveryWrongBitIsCorrectedAndNoPairIs(t *testing.T) {
	const seed, text = 7, "job/1 queued"
	whole := Append([]byte(text), Sum(seed, []byte(text)))
	for first := range 8 * len(whole) {
		for second := first; second < 8*len(whole); second++ {
			message := bytes.Clone(whole)
			message[first/8] ^= 1 << (first % 8)
			if second != first {
				message[second/8] ^= 1 << (second % 8)
			}
			data, ok := Correct(seed, message)
			if ok != (first == second) || ok && string(data) != text {
				t.Fatalf("with bits %d and %d wrong, got %q and %v", first, second, data, ok)
			}
		}
	}
	if _, ok := Correct(seed+1, whole); ok {
		t.Error("another seed was accepted")
	}
	if _, ok := Correct(0, make([]byte, Size-1)); ok {
		t.Error("a message without a checksum was accepted")
	}
}
