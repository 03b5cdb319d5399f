package simulated

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/pprof"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/bench/internal/env"
)

// Role is the value of env.RoleVariable that makes the benchmark's program call Serve.
const Role = "simulated"

// BatchCPU returns the CPU time that a new gateway uses for one batch to all of its agents, from the call that
// creates the batch to the batch's end. It saves a CPU profile of that time in the file profile, unless that is empty.
func BatchCPU(ctx context.Context, e *env.Env, agents int, profile string) (time.Duration, error) {
	dir, err := e.Folder(Role)
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	cmd, err := env.Self(ctx, Role, dir, strconv.Itoa(agents), profile)
	if err != nil {
		return 0, err
	}
	var log strings.Builder
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err != nil {
		return 0, fmt.Errorf("the gateway with %d simulated agents failed: %w\n%s", agents, err, log.String())
	}
	return time.ParseDuration(strings.TrimSpace(string(out)))
}

// Serve is the child process of BatchCPU. It prints the time.
func Serve(ctx context.Context, args []string) error {
	if len(args) != 3 {
		return fmt.Errorf("the arguments are %q, and must be a folder, a number of agents and a profile's file", args)
	}
	size, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	g, err := openGateway(ctx, args[0])
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	f := newAgents(size)
	g.start(ctx, group)
	f.start(ctx, group)
	var used time.Duration
	group.Go(func() (err error) {
		used, err = measure(ctx, g, f, args[2])
		if err == nil {
			stop()
		}
		return err
	})
	if err := group.Wait(); used == 0 { // Stopping may fail the work that is still under way.
		return err
	}
	_, err = fmt.Println(used)
	return err
}

func measure(ctx context.Context, g *gateway, f *agents, profile string) (time.Duration, error) {
	if err := f.connect(ctx, g); err != nil {
		return 0, err
	}
	runtime.GC() // The batch must not pay for the garbage that connecting the agents has left.
	if profile != "" {
		file, err := os.Create(profile)
		if err != nil {
			return 0, err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return 0, err
		}
		defer pprof.StopCPUProfile()
	}
	before, err := cpuTime()
	if err != nil {
		return 0, err
	}
	if err := g.pingAll(ctx, f.size); err != nil {
		return 0, err
	}
	after, err := cpuTime()
	if err != nil {
		return 0, err
	}
	if sent := int(f.requests.Load()); sent != f.size {
		return 0, fmt.Errorf("%d agents were sent %d requests", f.size, sent)
	}
	return after - before, nil
}

// cpuTime returns this process's user and system time.
func cpuTime() (time.Duration, error) {
	var usage syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), err
}
