//go:build !unix

package process

import (
	"context"
	"os"
	"runtime"

	"github.com/yakgate/yakgate/internal/base/fault"
)

func unsupported() error {
	return fault.New(fault.CapabilityMissing, "the agent cannot run programs on %s; use a Linux server", runtime.GOOS)
}

// Run refuses: there are no process groups here.
func Run(context.Context, Program) (int, error) { return 0, unsupported() }

// Signal refuses.
func Signal(int, string) error { return unsupported() }

// Detach refuses.
func Detach([]string, *os.File) (<-chan int, error) { return nil, unsupported() }
