//go:build !unix

package handoff

import "math"

func openFiles() uint64 { return math.MaxUint64 }
