//go:build !linux

package boltstore

import "math"

func addressSpace() uint64 { return math.MaxUint64 }
