//go:build !unix

package listen

import "math"

func openFiles() uint64 { return math.MaxUint64 }
