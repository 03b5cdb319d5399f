//go:build !unix

package listen

import "math"

// OpenFiles returns how many files the process may have open.
func OpenFiles() int { return math.MaxInt32 }
