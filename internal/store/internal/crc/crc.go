// Package crc computes the checksums that stores keep, which are CRC-64/ECMA. A checksum finds
// accidental damage. It does not stop somebody who can write to the store.
package crc

import (
	"encoding/binary"
	"hash/crc64"
)

// Size is the length of a checksum.
const Size = 8

var table = crc64.MakeTable(crc64.ECMA)

// Sum returns the checksum of the parts, joined. Different seeds give different checksums.
func Sum(seed uint64, parts ...[]byte) uint64 {
	for _, part := range parts {
		seed = crc64.Update(seed, table, part)
	}
	return seed
}

// Append adds a checksum to data.
func Append(data []byte, sum uint64) []byte { return binary.LittleEndian.AppendUint64(data, sum) }

// Cut splits off the checksum that Append added. It reports false if there is no room for one.
func Cut(message []byte) (data []byte, sum uint64, ok bool) {
	end := len(message) - Size
	if end < 0 {
		return nil, 0, false
	}
	return message[:end:end], binary.LittleEndian.Uint64(message[end:]), true
}

// Correct takes a message that ends in its checksum, and returns the data before the checksum. If
// one bit of the message is wrong, it first corrects that bit in place. It reports false if more is
// wrong. The chance that it corrects a message wrongly is the message's length in bits over 2^64.
func Correct(seed uint64, message []byte) (data []byte, ok bool) {
	data, stored, ok := Cut(message)
	difference := stored ^ Sum(seed, data)
	if !ok || difference == 0 {
		return data, ok
	}
	// A CRC is linear, so the difference that a wrong bit makes depends only on the bit's distance
	// from the end. Each step of the CRC's shift register gives the difference of the bit before.
	effect := uint64(1) << 63
	for bit := 8*len(message) - 1; bit >= 0; bit-- {
		if effect == difference {
			message[bit/8] ^= 1 << (bit % 8)
			return data, true
		}
		effect = effect>>1 ^ (effect&1)*crc64.ECMA
	}
	return nil, false
}
